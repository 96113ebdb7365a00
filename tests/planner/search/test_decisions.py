"""The queueing kernel repeats what agents and their rules do. Both get the same heralds here.

The kernel runs first, as plain Python, and its heralds and outcomes become the script of a device.
The real executors then run on that device, and every operation must be the kernel's, at its time.
"""

import random
from collections import defaultdict, deque
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from ebitflow import load_topology
from ebitflow.planner.model.evaluate import Turn
from ebitflow.planner.model.goal import Goal
from ebitflow.planner.model.resources import Share
from ebitflow.planner.search.kernels import queue_state, queues
from ebitflow.planner.search.paths import message_delay_s
from ebitflow.planner.search.sizing import simulator as simulating
from ebitflow.planner.search.sizing.budgets import Budget
from ebitflow.planner.search.sizing.shapes import Shape, purification_of, run_of
from ebitflow.planner.search.sizing.tuning import first_choice
from ebitflow.simulation.hardware import network_spec
from ebitflow.simulation.run import REQUEST, network_running
from ebitflow.topology.model import MissingFeatures
from ebitflow_agent.drivers import SWAP_FAILED, ReservedPair, Result, RuleRunner
from ebitflow_agent.testbed.ledger import Ledger
from ebitflow_agent.testbed.rule_devices import with_rules

NODES = "ABCDE"
CLOSE_S = 2e-6
"""Agents keep births in whole microseconds."""


class Decisions:
    """A qubit is named by its pair's place among the heralds, times two, plus its end."""

    def __init__(self):
        self.times_s = {}
        """By the operation and its qubits."""
        self.limits = defaultdict(dict)
        """By node and link, and then by time: how many qubits are reserved from then on."""

    def note(self, time_s, *operation):
        assert operation not in self.times_s
        self.times_s[operation] = float(time_s)

    def until(self, end_s):
        """Moves count as operations too, by their place in their own row."""
        found = dict(self.times_s)
        for place, limits in self.limits.items():
            last, count = None, 0
            for time_s, qubits in limits.items():
                if last not in (None, qubits):
                    found["move", *place, count, qubits], count = time_s, count + 1
                last = qubits
        return {operation: time_s for operation, time_s in found.items() if time_s < end_s}


class Records(list):
    """Like an array of records, but many times quicker in plain Python."""

    def __init__(self, array):
        names = array.dtype.names
        super().__init__(
            SimpleNamespace(**dict(zip(names, row, strict=True))) for row in array.tolist()
        )

    def __setitem__(self, index, record):
        vars(self[index]).update(vars(record))


class WatchedKernel:
    """Repeats each run of the compiled kernel in plain Python, where its calls can be seen."""

    def __init__(self, monkeypatch, simulator):
        self.decisions, self.heralds, self.failed = Decisions(), [], set()
        self._simulator, self._numbers, self._purified = simulator, {}, {}
        self._monkeypatch = monkeypatch
        monkeypatch.setattr(simulating, "run_model", self._run)

    def _run(self, model, seed, most_pairs):
        m = queue_state.Model(*(Records(a) if a.dtype.names else a.copy() for a in model))
        seconds = queues.run_model(model, seed, most_pairs)
        for module in (queues, queue_state):
            for name, function in vars(module).copy().items():
                if hasattr(function, "py_func"):
                    watcher = getattr(self, f"_on{name}", None)
                    plain = partial(watcher, function.py_func) if watcher else function.py_func
                    self._monkeypatch.setattr(module, name, plain)
        for side in np.flatnonzero(model.sides["qubits"]):
            self._note_limit(m, side)
        with np.errstate(over="ignore"):
            assert queues.run_model(m, seed, most_pairs) == pytest.approx(seconds, rel=1e-9)
        self.end_s = m.totals[0].now_s
        return seconds

    def _note_limit(self, m, side):
        shape = self._simulator.stages[side >> 1].shape
        limits = self.decisions.limits[shape.ends[side & 1], shape.link]
        limits[float(m.totals[0].now_s)] = int(m.sides[side].limit)

    def _name(self, m, key):
        qubit = queues._qubit(m, key)
        return self._numbers[qubit.born_s] * 2 + int(qubit.side & 1)

    def _note(self, m, kind, *keys):
        self.decisions.note(m.totals[0].now_s, kind, *(self._name(m, key) for key in keys))

    def _on_herald(self, plain, m, stage):
        self._numbers[m.totals[0].now_s] = len(self.heralds)
        self.heralds.append((float(m.totals[0].now_s), self._simulator.stages[stage].shape))
        plain(m, stage)

    def _on_rebalance(self, plain, m, side):
        plain(m, side)
        if m.sides[side].lent_qubits:
            self._note_limit(m, side)
            self._note_limit(m, m.sides[side].partner)

    def _on_swap(self, plain, m, one, other):
        keys = sorted((one, other), key=partial(self._name, m))
        self._note(m, "swap", *keys)
        plain(m, one, other)
        if queues._qubit(m, one).status == queues._GONE:
            self.failed.add(("swap", *(self._name(m, key) for key in keys)))

    def _on_purify_here(self, plain, m, kept, spent, made):
        self._note(m, "purify", kept, spent)
        self._purified[made] = ("purify", self._name(m, kept), self._name(m, spent))
        return plain(m, kept, spent, made)

    def _on_tell_other_end(self, plain, m, key, after_s, kind, detail):
        if kind == queues._VERDICT and not detail and key in self._purified:
            self.failed.add(self._purified[key])
        plain(m, key, after_s, kind, detail)

    def _on_release(self, plain, m, key):
        if queues._qubit(m, key).slot >= 0:
            self._note(m, "release", key)
        plain(m, key)

    def _on_enter(self, plain, m, key):
        qubit = queues._qubit(m, key)
        if m.sides[qubit.side].is_early and qubit.status != queues._DOOMED:
            self._note(m, "measure", key)
        plain(m, key)
        if qubit.status == queues._DELIVERED:
            # An outcome from a link's birth is read out when the agent sees it. No qubit waits.
            is_unseen = m.sides[qubit.side].is_early
            seen_s = qubit.born_s + self._simulator.topology.timing.reaction_s
            time_s = seen_s if is_unseen else m.totals[0].now_s
            self.decisions.note(time_s, "deliver", self._name(m, key))


class ScriptedDevices:
    """A physical layer with no physics. It heralds by the script, whatever is reserved."""

    def __init__(self, topology, kernel):
        self.decisions, self.ledger = Decisions(), Ledger(None)
        self._topology, self._failed = topology, kernel.failed
        self._heralds, self._reservations = deque(enumerate(kernel.heralds)), {}

    def next_event_s(self):
        return self._heralds[0][1][0] if self._heralds else float("inf")

    def step(self):
        number, (time_s, shape) = self._heralds.popleft()
        key = self._reservations[shape.link]
        return [
            (node, ReservedPair(key, number, 2 * number + end, time_s))
            for end, node in enumerate(shape.ends)
        ]

    def execute(self, node, batch, now_s):
        swaps = [("swap", *sorted(both)) for both in batch.swaps]
        purifications = [("purify", *both) for both in batch.purifications]
        for operation in (
            *swaps,
            *purifications,
            *(("release", qubit) for qubit in batch.releases),
            *(("measure", qubit) for qubit, _ in batch.measurements),
            *(("deliver", each.qubit) for each in (*batch.handovers, *batch.readouts)),
        ):
            self.decisions.note(now_s, *operation)
        for key, link, qubits, _ in batch.reservations or ():
            self._reservations[link] = key
            self.decisions.limits[node, link][now_s] = qubits
        gate_s = self._topology.nodes[node].hardware.gate_s if swaps or purifications else 0.0
        return Result(
            now_s + gate_s,
            swaps=[SWAP_FAILED if swap in self._failed else 0 for swap in swaps],
            purifications=[int(each in self._failed) for each in purifications],
            measurements=[0] * len(batch.measurements),
        )


def shape_from(tree):
    """A number is a link, ("P", x) purifies two pairs of x, and a list is a run."""
    if isinstance(tree, int):
        ends = NODES[tree], NODES[tree + 1]
        return Shape("link", ends, link="-".join(ends))
    if isinstance(tree, tuple):
        return purification_of(*[shape_from(tree[1])] * 2)
    return run_of([shape_from(part) for part in tree])


def both_decisions(monkeypatch, tree, rules, *, measured=False, relayed=False, lent=0, **hardware):
    """`rules` names the nodes that have them. Queues take turns at being newest first."""
    shape = shape_from(tree)
    hardware = {"memory_qubits": 6, "t2_s": 5, "gate_s": 1e-9, "swap_success": 0.8} | hardware
    nodes = [{"name": n, "hardware": {"rule_s": 1e-5} if n in rules else {}} for n in NODES]
    links = [
        {"a": a, "b": b, "rate_hz": 300 + 50 * n, "fidelity": 0.93, "length_km": 17 + 30 * n}
        for n, (a, b) in enumerate(["AB", "BC", "CD", "DE"])
    ]
    topology = load_topology({"hardware": hardware, "nodes": nodes, "links": links})
    missing = MissingFeatures(direct=frozenset("C" * relayed))
    topology = replace(topology, missing_features=missing)
    goal, delay_s = Goal(*shape.ends, is_measured=measured), partial(message_delay_s, topology)
    simulator = simulating.ShapeSimulator(topology, "bell-diagonal", goal, shape, Budget(), delay_s)
    choice = first_choice(simulator)
    sides = np.arange(len(choice.qubits))
    choice.newest_first[:] = (sides % 3 > 0) & (simulator.sides["is_queued"] > 0)
    choice.cutoffs_s[:] *= 0.7 + 0.13 * sides
    choice.lent_qubits[:] = lent * simulator.sides["is_queued"]
    kernel = WatchedKernel(monkeypatch, simulator)
    column = simulator.run(choice, 1, 1000, 450).column
    rate_hz = column.sizing.rate_hz
    mix = [Share(replace(column, turn=Turn(rate_hz)), 1.0, rate_hz)]
    network = network_running(topology, "bell-diagonal", {REQUEST: mix}, seed=1)
    devices = ScriptedDevices(topology, kernel)
    network.world = with_rules(devices, network_spec(topology), random.Random(1))
    network.run(kernel.end_s)
    end_s = kernel.end_s - 1e-4
    return kernel.decisions.until(end_s), devices.decisions.until(end_s)


def differences(modelled, done):
    """The earliest first, since all later ones may follow from it."""
    found = []
    for operation in modelled.keys() | done.keys():
        times_s = modelled.get(operation, np.inf), done.get(operation, np.inf)
        if abs(times_s[0] - times_s[1]) > CLOSE_S:
            found.append((min(times_s), operation, times_s))
    return sorted(found)[:5]


SWAPS = {"swap", "release", "deliver"}


@pytest.mark.parametrize("rules", ["", NODES, "BE"])
@pytest.mark.parametrize(
    ("tree", "options", "kinds"),
    [
        (0, {"measured": True}, {"measure", "deliver"}),
        ([0, 1], {"lent": 1}, {*SWAPS, "move"}),
        ([0, 1], {"memory_qubits": 2, "gate_s": 1e-4}, SWAPS),
        ([0, 1], {"t_cut_s": 0.009}, SWAPS),
        ([0, 1, 2, 3], {"lent": -1, "measured": True}, {*SWAPS, "move", "measure"}),
        ([0, 1, 2, 3], {"lent": 2}, {*SWAPS, "move"}),
        ([0, 1, 2, 3], {"relayed": True}, SWAPS),
        (("P", [0, 1]), {}, {*SWAPS, "purify"}),
        (("P", [0, 1]), {"t_cut_s": 0.02}, {*SWAPS, "purify"}),
        ([("P", 0), 1, ("P", 2)], {"measured": True}, {*SWAPS, "purify", "measure"}),
    ],
)
def test_the_kernel_and_the_agents_make_the_same_decisions(
    monkeypatch, tree, options, kinds, rules
):
    modelled, done = both_decisions(monkeypatch, tree, rules, **options)
    assert differences(modelled, done) == []
    assert {operation[0] for operation in done} == kinds
    assert len(done) > 300


@pytest.mark.parametrize("rules", ["", NODES])
def test_rules_that_move_no_qubits_are_found_out(monkeypatch, rules):
    monkeypatch.setattr(RuleRunner, "_move_qubits", lambda *_: False)
    (_, operation, _), *_ = differences(*both_decisions(monkeypatch, [0, 1], rules, lent=1))
    assert operation[0] == "move"
