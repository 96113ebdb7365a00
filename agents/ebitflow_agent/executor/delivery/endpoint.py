"""What becomes of finished pairs: they are handed over, or measured for a reader or as probes."""

import random
from collections.abc import Sequence
from typing import NamedTuple

from ebitflow_agent.drivers import Action, Basis, Handover, Measurement, Readout
from ebitflow_agent.drivers._runner import basis_of, choose_basis, drawn_from
from ebitflow_agent.executor.delivery.account import Account, LocalPair
from ebitflow_agent.executor.delivery.accounts import Accounts
from ebitflow_agent.executor.delivery.carriers import Carriers
from ebitflow_agent.executor.probes.gauge import Gauge
from ebitflow_agent.executor.state.flows import LiveFlow, Purpose, Reading, StoredQubit
from ebitflow_agent.executor.state.node import Node
from ebitflow_api.messages.schedule import Flow, Grade, Terms

_MIXER, _MASK = 0xD6E8_FEB8_6659_FD93, (1 << 64) - 1
_FLIPS = ((0, 0, 1, 1), (0, 1, 1, 0), (0, 1, 0, 1))
"""By basis, and then by correction I, X, Z, Y: whether that would have flipped the outcome."""


def _probe_basis(key: int, share: float) -> Basis | None:
    """Both ends draw the same. The key is stirred, since twirls and shares also derive from ids."""
    mixed = (key ^ key >> 31) * _MIXER & _MASK
    mixed = (mixed ^ mixed >> 32) * _MIXER & _MASK
    return basis_of(mixed & 0xFFFF_FFFF) if mixed < share * 2**64 else None


class _Taken(NamedTuple):
    held: StoredQubit
    account: Account
    promised: Flow | Grade
    reading: Reading | None
    """None for a qubit that is handed over."""


class Endpoint:
    def __init__(self, node: Node, gauge: Gauge, accounts: Accounts, secret: random.Random) -> None:
        self._node, self._gauge, self._accounts, self._secret = node, gauge, accounts, secret
        self.carriers = Carriers(node)
        self.readings: list[Reading] = []
        """One for each of the batch's measurements."""
        self._probing: list[tuple[StoredQubit, Reading]] = []
        self.taken: list[_Taken] = []
        node.measure_early = self._measure_early

    def _measure(self, held: StoredQubit, basis: Basis, *, is_probe: bool) -> Reading:
        self._node.batch.measurements.append((held.qubit, basis))
        self.readings.append(reading := Reading(basis, is_probe, held.qubit, held.born_us))
        return reading

    def measurement_for(self, final: LiveFlow) -> tuple[Measurement, Purpose]:
        """For qubits that are measured before they are part of this delivery's pairs."""
        assert final.spec.waiting is not None
        purpose = _, measure, bias = self._purpose(self.carriers.first_delivery(final).spec)
        basis = None if measure == "random" else Basis[measure or "Z"]
        window_s = final.spec.waiting.probe_window_s
        return Measurement(basis, bias, final.probe_share, window_s), purpose

    def _measure_early(self, held: StoredQubit, final: LiveFlow) -> Reading:
        """For a purified pair. Those from a link are measured by their rule."""
        measurement, purpose = self.measurement_for(final)
        action, basis = choose_basis(measurement, held.since_s, self._secret.random)
        reading = self._measure(held, basis, is_probe=action is Action.END_PROBE)
        reading.purpose = purpose
        return reading

    def _purpose(self, flow: Flow) -> Purpose:
        source = (flow.waiting and flow.waiting.carrier) or flow.request
        if flow.request not in self._accounts:
            return source, "", 0.5
        terms = self._accounts.of(flow).terms
        return source, terms.measure, terms.bias

    def _serves(self, reading: Reading, flow: Flow) -> bool:
        """An outcome from birth counts only for a request with the terms that chose its basis."""
        purpose = self._purpose(flow)
        if reading.is_lost or reading.purpose != purpose:
            return False
        is_handed_over = flow.request in self._accounts and not purpose[1]
        return reading.is_probe or not is_handed_over

    def start(self) -> None:
        """A pair's age counts now, not when it was finished."""
        node = self._node
        finished, node.finished = node.finished, []
        now_us, measured = int(node.now_s * 1e6), node.measured
        for held in finished:
            flow = held.flow
            reading = measured.pop(held.qubit, None) if measured else None
            if flow.is_carrier:
                flow = held.flow = self._delivery_for(held) or flow
                is_surplus = flow.is_carrier
            else:
                # `flow.share` is for requests with an older end, which cannot have a carrier.
                is_surplus = (
                    flow.share < 1 and flow.is_delivered and drawn_from(held.pair) >= flow.share
                )
            if reading is not None:
                if is_surplus:
                    continue
                if self._serves(reading, flow.spec):
                    self._take(held, reading)
                elif flow.spec.request in self._accounts:
                    self._accounts.of(flow.spec).decline(held.pair, node.steady_s)
            elif is_surplus or now_us - held.born_us > flow.max_age_us:
                node.batch.releases.append(held.qubit)
            elif not flow.is_delivered:
                self._probing.append(
                    (held, self._measure(held, basis_of(held.pair), is_probe=True))
                )
            elif (
                flow.probe_share
                and (basis := _probe_basis(held.pair, flow.probe_share)) is not None
            ):
                self._take(held, self._measure(held, basis, is_probe=True))
            else:
                self._take(held, None)

    def _delivery_for(self, held: StoredQubit) -> LiveFlow | None:
        picks = self.carriers.picks(held)
        if len(picks) == 1:
            return picks[0]
        for flow in picks:
            if flow is not None and flow.spec.request in self._accounts:
                self._accounts.of(flow.spec).decline(held.pair, self._node.steady_s)
        return None

    def _admits(self, account: Account, held: StoredQubit, bits: float) -> bool:
        if self.carriers.keeps_pace(held.flow):
            return account.admit(held.pair, bits, self._node.steady_s)
        account.decline(held.pair, self._node.steady_s)
        return False

    def _take(self, held: StoredQubit, reading: Reading | None) -> None:
        node, spec = self._node, held.flow.spec
        promised, label = self._promise(held)
        is_probe = reading is not None and reading.is_probe
        # A simulation has no terms, since nobody reads its pairs.
        if is_probe or spec.request in self._accounts:
            account = self._accounts.of(spec)
            if is_probe:
                account.decline(held.pair, node.steady_s)
            elif not self._admits(account, held, promised.bits_per_pair):
                node.batch.releases += [held.qubit] * (reading is None)
                return
            elif reading is None and (basis := self._basis(account.terms)) is not None:
                reading = self._measure(held, basis, is_probe=False)
            self.taken.append(_Taken(held, account, promised, reading))
        if reading is None:
            node.batch.handovers.append(Handover(held.qubit, held.pair, spec.request, label))
        elif not is_probe:
            readout = Readout(held.qubit, held.pair, spec.request, label, reading.correction)
            node.batch.readouts.append(readout)

    def _basis(self, terms: Terms) -> Basis | None:
        if terms.measure == "random":
            return Basis.Z if self._secret.random() < terms.bias else Basis.X
        return Basis[terms.measure] if terms.measure else None

    def _promise(self, held: StoredQubit) -> tuple[Flow | Grade, str]:
        """What holds its fidelity and bits, and a name for that. Only the first end grades."""
        spec = held.flow.spec
        if spec.waiting is None or not spec.waiting.grades or not held.flow.is_first_end:
            return spec, spec.protocol
        exposure, grades = held.exposure_at(self._node.now_s), spec.waiting.grades
        grade = sum([exposure > grade.max_wear for grade in grades[:-1]])
        return grades[grade], f"{spec.protocol}/{grade}"

    def finish(self, outcomes: Sequence[int]) -> None:
        node, readings, probing, taken = self._node, self.readings, self._probing, self.taken
        self.readings, self._probing, self.taken = [], [], []
        for reading, outcome in zip(readings, outcomes, strict=True):
            reading.outcome, reading.is_lost = outcome, node.is_lost(reading)
        for held, reading in probing:
            if reading.is_lost:
                continue
            if held.flow.is_first_end:
                self._gauge.take_outcome(
                    held.pair, held.flow.other_end, reading.outcome, is_own=True
                )
            else:
                node.outbox[held.flow.other_end].probes.append((held.pair, reading.outcome))
        for entry in taken:
            self._book(entry)

    def _book(self, taken: _Taken) -> None:
        held, account, promised, reading = taken
        node, flow, bits, basis, outcome = self._node, held.flow, promised.bits_per_pair, None, 0
        if reading is not None and not reading.is_lost:
            basis = reading.basis
            outcome = reading.outcome ^ _FLIPS[basis][reading.correction]
            if reading.is_probe:
                if flow.is_first_end:
                    self._accounts.take_own_probe(held.pair, basis, outcome, flow.spec)
                else:
                    node.outbox[flow.other_end].checks.append((held.pair, basis, outcome))
                return
        elif reading is not None or node.is_lost(held):
            if reading is None or not reading.is_probe:
                account.forgo(held.pair, bits)
            return
        if flow.probe_share and flow.is_first_end:
            account.refuted_bits += account.promise(flow.spec).take_pair(bits)
        born_s = held.born_us * 1e-6
        half = LocalPair(held.pair, promised.fidelity, bits, held.qubit, born_s, basis, outcome)
        account.add(half, node.steady_s)
