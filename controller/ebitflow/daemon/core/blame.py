"""Finds the nodes that are noisier than the topology says, and notices when they recover.

Every node that works on a refuted protocol is put on trial. What a trial shows beyond its links'
errors is booked to the node's p2, which is all that the planner needs to go around it.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace

from ebitflow.daemon.core.events import Events
from ebitflow.daemon.core.network import View
from ebitflow.daemon.core.probing import is_sound
from ebitflow.daemon.core.tracker import Tracker, mismatch_deviance
from ebitflow.daemon.core.trials import Trial, trial_of
from ebitflow.physics.operations import sharpness
from ebitflow.physics.states import StateModel
from ebitflow.planner.model.evaluate import Evaluator
from ebitflow.planner.model.steps import Step, walk
from ebitflow.topology.model import Link, Topology
from ebitflow_api.messages.probes import Counts, mismatch_rate
from ebitflow_api.v1 import control_pb2 as pb

_REVIEW_PERIOD_S = 1.0
_ENOUGH_PROBES = 200
_LOWEST_P2 = 0.01
_TOLERANCE = 0.02
"""A p2 that is this close to the topology's is taken for it."""
_HEARING_S = 5.0
"""A node stays on trial for this long after it was last suspected."""
_LONGEST_TRIAL_S = 180.0
_REST_S = 600.0
"""A node that a whole trial has not found at fault is left alone for this long."""


def _with_p2(topology: Topology, p2s: Mapping[str, float]) -> Topology:
    nodes = dict(topology.nodes)
    for name, p2 in p2s.items():
        nodes[name] = replace(nodes[name], hardware=replace(nodes[name].hardware, p2=p2))
    return replace(topology, nodes=nodes)


class _Gate(Tracker[float]):
    """Of a node's p2. Counts are a trial's probes and mismatches."""

    def __init__(self, node: str, p2: float, state_model: StateModel) -> None:
        super().__init__(p2, 2, _ENOUGH_PROBES)
        self._node, self._state_model = node, state_model
        self._setting: tuple[Topology, Step] | None = None
        self._rates: dict[float, float] = {}

    def set_trial(self, view: View, trial: Trial) -> None:
        """Counts from another trial, or from links that were believed otherwise, do not add up."""
        links = {
            key: replace(view.link(key), rate_hz=1.0, rate_per_qubit_hz=None) for key in trial.links
        }
        nodes = {end: view.topology.nodes[end] for link in links.values() for end in link.ends}
        part = _with_p2(replace(view.topology, nodes=nodes, links=links), {self._node: self.prior})
        if (part, trial.step) != self._setting:
            self._setting, self._rates = (part, trial.step), {}
            self.forget()

    def _mismatch_rate(self, p2: float) -> float:
        assert self._setting is not None
        part, step = self._setting
        if p2 not in self._rates:
            state = Evaluator(_with_p2(part, {self._node: p2}), self._state_model).delivered(step)
            contrast = sharpness(*(part.nodes[end].hardware.eta for end in step.ends))
            self._rates[p2] = mismatch_rate(state[0], contrast)
        return self._rates[p2]

    def events(self, counts: Counts) -> float:
        return counts[0]

    def deviance(self, counts: Counts, belief: float) -> float:
        return mismatch_deviance(counts[0], counts[1], self._mismatch_rate(belief))

    def fits(self, counts: Counts) -> list[float]:
        low, high = _LOWEST_P2, self.prior
        while high - low > 0.002:
            middle = (low + high) / 2
            is_worse = counts[1] > counts[0] * self._mismatch_rate(middle)
            low, high = (low, middle) if is_worse else (middle, high)
        return [self.prior if high > self.prior - _TOLERANCE else round(high, 3)]


@dataclass
class _Case:
    gate: _Gate
    opened_s: float
    suspected_s: float
    probes: float = 0
    trial: Trial | None = None

    @property
    def is_guilty(self) -> bool:
        return self.gate.belief != self.gate.prior


class Blame:
    def __init__(self, topology: Topology, state_model: StateModel, events: Events) -> None:
        self.topology = self._given = topology
        """With the p2 that each node is believed to have."""
        self.noisy: dict[str, float] = {}
        """The topology's own p2 of the nodes that fall short of it."""
        self.trials: dict[str, Trial] = {}
        self._state_model, self._events = state_model, events
        self._review_s = 0.0
        self._cases: dict[str, _Case] = {}
        self._resting: dict[str, float] = {}

    @property
    def has_cases(self) -> bool:
        return bool(self._cases)

    def is_review_due(self, now_s: float) -> bool:
        return self.has_cases and now_s >= self._review_s

    def suspect_links(self) -> list[str]:
        """Those of the trials that have no verdict yet, whose errors must be known well."""
        return [
            key for n, trial in self.trials.items() if n not in self.noisy for key in trial.links
        ]

    def set_topology(self, topology: Topology) -> None:
        """Keep what was learnt of the nodes that are described as before."""
        old, self._given = self._given, topology
        self._cases = {
            name: replace(case, trial=None)
            for name, case in self._cases.items()
            if name in topology.nodes and topology.nodes[name].hardware == old.nodes[name].hardware
        }
        self.trials = {}
        self._believe()

    def _believe(self) -> None:
        gates = {name: case.gate for name, case in self._cases.items() if case.is_guilty}
        self.noisy = {name: gate.prior for name, gate in gates.items()}
        p2s = {name: gate.belief for name, gate in gates.items()}
        self.topology = _with_p2(self._given, p2s) if p2s else self._given

    def suspect(self, protocols: Iterable[Step], now_s: float) -> bool:
        """Put their nodes on trial, and return whether any was not yet."""
        steps = [step for step in walk(protocols) if step.inputs]
        working = {n for s in steps for n in (s.ends if s.op == "purify" else (s.node,))}
        opened = []
        for name in sorted(working & self._given.nodes.keys()):
            if name in self._cases:
                self._cases[name].suspected_s = now_s
            elif self._resting.get(name, now_s) <= now_s:
                gate = _Gate(name, self._given.nodes[name].hardware.p2, self._state_model)
                self._cases[name] = _Case(gate, now_s, now_s)
                opened.append(name)
        if opened:
            self._events.record(f"testing the nodes that may be at fault: {', '.join(opened)}")
        return bool(opened)

    def review(
        self, view: View, used: Collection[str], too_old: Collection[str], now_s: float
    ) -> bool:
        """Close the cases that are over, and return whether `trials` has changed."""
        trials, self._review_s = {}, now_s + _REVIEW_PERIOD_S
        for name, case in list(self._cases.items()):
            is_suspected = now_s - case.suspected_s < _HEARING_S
            if not case.is_guilty and now_s - case.opened_s > _LONGEST_TRIAL_S:
                self._resting[name] = now_s + _REST_S
            if not case.is_guilty and (self._resting.get(name, now_s) > now_s or not is_suspected):
                del self._cases[name]
                continue
            links, case.trial = _links_for(view, name, case.trial, too_old), None
            if not links:
                continue
            is_urgent = not case.is_guilty or case.gate.support < 3 * _ENOUGH_PROBES
            is_free = not any(link.id in used for link in links)
            network = replace(view.topology, missing_features=view.missing_features)
            share = 1.0 if is_urgent or is_free else view.probe_share
            case.trial = trials[name] = trial_of(network, name, links, share)
            case.gate.set_trial(view, case.trial)
        has_changed, self.trials = trials != self.trials, trials
        return has_changed

    def take(
        self,
        name: str,
        sender: str,
        reports: Iterable[pb.Probes],
        doubted: Collection[str],
        now_s: float,
    ) -> bool:
        """Take a trial's probes, and return whether the node's p2 has changed."""
        case = self._cases.get(name)
        if case is None or (trial := case.trial) is None or trial.step.ends[0] != sender:
            return False
        # A fault shows sooner in a link's own probes, or in a neighbour's swaps, so those go first.
        others = [self._cases.get(end) for end in trial.step.ends if name in trial.step.ends]
        if any(link in doubted for link in trial.links) or any(
            other
            and other.trial
            and other.trial.step.op == "swap"
            and other.probes < _ENOUGH_PROBES
            for other in others
        ):
            return False
        before = case.gate.belief
        for counts in (r.counts for r in reports if is_sound(r) and r.protocol == trial.step.id):
            case.probes += sum(counts[:3])
            case.gate.add((sum(counts[:3]), sum(counts[3:])))
        if case.gate.belief == before:
            return False
        case.opened_s = now_s
        self._believe()
        if case.is_guilty:
            measured = f"p2 {case.gate.belief:g}, not {case.gate.prior:g}"
            self._events.record(f"node {name} is measured at {measured}", warning=True)
        else:
            self._events.record(f"node {name} has recovered")
        return True


def _links_for(view: View, node: str, last: Trial | None, too_old: Collection[str]) -> list[Link]:
    """The best two to different neighbours. Those of the last trial stay while they can."""
    by_neighbour: dict[str, Link] = {}
    usable = [
        (other, link)
        for other, given in view.topology.neighbours.get(node, ())
        if other not in too_old and view.state_of(link := view.link(given.id)) == "up"
    ]
    kept = last.links if last else ()
    usable.sort(
        key=lambda e: (e[1].id not in kept, e[0] in view.noisy, -e[1].fidelity, -e[1].rate_hz)
    )
    for other, link in usable:
        by_neighbour.setdefault(other, link)
    links = sorted(list(by_neighbour.values())[:2], key=lambda link: link.id)
    return [] if len(links) == 1 and node in too_old else links
