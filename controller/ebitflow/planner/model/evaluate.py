"""Works out what steps yield and use on a network, exactly."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from ebitflow.physics import operations
from ebitflow.physics.states import (
    NO_ROTATION,
    State,
    StateModel,
    bits_per_pair,
    decayed,
    depolarize,
    is_werner,
    rotate,
    werner,
)
from ebitflow.planner.model.steps import SizedStep, Sizing, Step, walk
from ebitflow.topology.model import Topology

CYCLE_TICKS = {"generate": 3, "swap": 2, "purify": 3}
"""Agent ticks from the start of a step until the credit for its pair is back."""
MEMORY_MARGIN = 1.4
"""Memory is reserved for this multiple of the cycle, since pairs also wait for each other."""
_MAX_REMEMBERED = 100_000


class Memory(NamedTuple):
    node: str


Resource = str | Memory
"""A link by its id, or a node's memory."""


def of_links(amounts: Mapping[Resource, float]) -> dict[str, float]:
    """Leave the memories out."""
    return {key: amount for key, amount in amounts.items() if isinstance(key, str)}


def rotates_late(step: Step) -> bool:
    """Whether a step's inputs are rotated after their wait, so that dephasing can be caught."""
    return step.op == "purify" and isinstance(step, SizedStep)


def can_twirl(step: Step) -> bool:
    """Whether both ends hold a step's pair at some time when they know of it."""
    if not isinstance(step, SizedStep):
        return True
    return not (step.is_inside_run or (step.sizing and step.sizing.measures_early))


class Outcome(NamedTuple):
    state: State
    success: float
    duration_s: float
    """T_p: signalling and gates along the slowest branch."""
    span_s: float
    """A signal's time along its pair's route."""
    t_cut_s: float
    """The shortest among the nodes involved."""
    twirled: bool


class Turn(NamedTuple):
    """When a sized protocol has its qubits, and what it then delivers in the long run."""

    rate_hz: float
    frame_s: float = 0.0
    windows: tuple[float, ...] = ()
    carrier: str = ""
    """Requests that name the same one for a protocol run it together, and share its pairs."""
    offered_hz: float = 0.0
    """If set: how many of those a request is offered, of which its ends take only its rate."""


@dataclass(frozen=True, slots=True)
class Column:
    """A protocol as the LP sees it."""

    step: Step
    state: State
    use: Mapping[Resource, float]
    """For each delivered pair: the heralds and the qubit-seconds that it denies to others."""
    size: int
    """How many steps it has."""
    raw_pairs: Mapping[str, float]
    """For each delivered pair, by link."""
    grades: tuple[tuple[float, State], ...] = ()
    """The shares and states of the classes into which its pairs are sorted, if they are."""
    turn: Turn | None = None
    """Once a sized protocol is part of a plan."""

    @property
    def sizing(self) -> Sizing | None:
        return self.step.sizing if isinstance(self.step, SizedStep) else None

    @property
    def max_rate_hz(self) -> float:
        return sizing.rate_hz if (sizing := self.sizing) else math.inf

    @property
    def bits(self) -> float:
        """The mean for each pair."""
        grades = self.grades or ((1.0, self.state),)
        return sum(share * bits_per_pair(state) for share, state in grades)


class Evaluator:
    """Remembers its results, so a whole pool of protocols takes one pass over their steps."""

    def __init__(
        self, topology: Topology, state_model: StateModel, wait_scale: float = 1.0
    ) -> None:
        self._wait_scale = wait_scale
        self.topology = topology
        self.state_model = state_model
        self._outcomes: dict[str, Outcome | None] = {}
        self._columns: dict[str, Column] = {}

    def on(self, topology: Topology) -> "Evaluator":
        """For a network that differs only in link rates, which change no outcome."""
        evaluator = Evaluator(topology, self.state_model)
        if len(self._outcomes) < _MAX_REMEMBERED:
            evaluator._outcomes, evaluator._columns = self._outcomes, self._columns
        return evaluator

    def outcome(self, step: Step) -> Outcome | None:
        """None if a link beneath the step is gone."""
        if step.id not in self._outcomes:
            self._outcomes[step.id] = self._joined(step) if step.inputs else self._generated(step)
        return self._outcomes[step.id]

    def known(self, step: Step) -> Outcome:
        outcome = self._outcomes.get(step.id) or self.outcome(step)
        assert outcome is not None
        return outcome

    def hold_s(self, step: Step) -> float:
        """How long each pair that a step makes takes up a qubit at its two ends."""
        cycle_s = CYCLE_TICKS[step.op] * self.topology.period_s
        return MEMORY_MARGIN * cycle_s / self.known(step).success

    def is_in_time(self, outcome: Outcome) -> bool:
        return outcome.duration_s < outcome.t_cut_s

    def columns(self, protocols: Iterable[Step]) -> list[Column]:
        """Those that the network can run."""
        return [column for step in protocols if (column := self.column(step))]

    def column(self, root: Step) -> Column | None:
        outcome = self.outcome(root)
        if outcome is None or not self.is_in_time(outcome):
            return None
        if root.id not in self._columns:
            if isinstance(root, SizedStep):
                if not self._has_features_for(root):
                    return None
                self._columns[root.id] = self._sized_column(root)
            else:
                self._columns[root.id] = self._column(root)
        return self._columns[root.id]

    def _has_features_for(self, root: SizedStep) -> bool:
        topology, sizing = self.topology, root.sizing
        assert sizing is not None
        return (
            all(topology.batched_nodes.isdisjoint(step.ends) for step in walk([root]))
            and all(map(topology.runs_rules, sizing.rule_nodes))
            and topology.are_direct(sizing.direct_nodes)
        )

    def delivered(self, root: Step) -> State:
        return self.waited(root, self.known(root).state)

    def _column(self, root: Step) -> Column:
        steps, nodes = walk([root]), self.topology.nodes
        pairs = {root.id: 1.0}
        use: dict[Resource, float] = {}
        raw_pairs = {}
        for step in reversed(steps):
            made, stored_share = pairs[step.id], 1.0
            for end in step.ends:
                if (qubits := nodes[end].hardware.memory_qubits) is not None:
                    use[Memory(end)] = use.get(Memory(end), 0.0) + made * self.hold_s(step)
                    # A pair that is heralded while its few qubits are all taken is lost.
                    stored_share = min(stored_share, qubits / (qubits + 2))
            if step.inputs:
                attempts = made / self.known(step).success
                for source in step.inputs:
                    pairs[source.id] = pairs.get(source.id, 0.0) + attempts
            else:
                raw_pairs[step.link], use[step.link] = made, made / stored_share
        return Column(root, self.delivered(root), use, len(steps), raw_pairs)

    def _sized_column(self, root: SizedStep) -> Column:
        assert root.sizing is not None
        steps, rate_hz = walk([root]), root.sizing.rate_hz
        use: defaultdict[Resource, float] = defaultdict(float)
        raw_pairs: defaultdict[str, float] = defaultdict(float)
        for step in steps:
            if step.link and isinstance(step, SizedStep):
                raw_pairs[step.link] += step.queueing.made
                use[step.link] += step.queueing.share * step.queueing.link_hz / rate_hz
                for end, qubits in zip(step.ends, step.queueing.qubits, strict=True):
                    if self.topology.nodes[end].hardware.memory_qubits is not None:
                        use[Memory(end)] += qubits / rate_hz
        grades = tuple(
            (
                grade.share,
                Evaluator(self.topology, self.state_model, grade.wait_scale).delivered(root),
            )
            for grade in root.sizing.grades
        )
        return Column(root, self.delivered(root), dict(use), len(steps), dict(raw_pairs), grades)

    def waits_s(self, step: Step) -> tuple[float, float]:
        """How long each end of a step's pairs decays. For flows with credits it is an estimate."""
        if isinstance(step, SizedStep):
            return step.queueing.wait_s[0] * self._wait_scale, step.queueing.wait_s[
                1
            ] * self._wait_scale
        return (CYCLE_TICKS[step.op] * self.topology.period_s,) * 2

    def waited(self, step: Step, state: State) -> State:
        if not self.topology.has_decay:
            return state
        a, b = (
            self.topology.nodes[step.ends[0]].hardware,
            self.topology.nodes[step.ends[1]].hardware,
        )
        a_s, b_s = self.waits_s(step)
        relaxations = a_s * a.relaxation_hz + b_s * b.relaxation_hz
        return decayed(state, relaxations, a_s * a.dephasing_hz + b_s * b.dephasing_hz)

    def _input(self, step: Step, slot: int, state: State) -> State:
        source, rotation = step.inputs[slot], step.rotations[slot]
        if rotates_late(step):
            return self._rotated(source, self.waited(source, state), rotation)
        return self.waited(source, self._rotated(source, state, rotation))

    def _generated(self, step: Step) -> Outcome | None:
        link = self.topology.links.get(step.link)
        if link is None or link.ends != step.ends:
            return None
        a, b = (self.topology.nodes[end].hardware for end in step.ends)
        state, delay_s = link.state, self.topology.delay_s(link)
        twirled = self.state_model == "werner" and not is_werner(state)
        if twirled:
            state = depolarize(werner(state[0]), a.p_rotation * b.p_rotation)
        return Outcome(state, 1.0, delay_s, delay_s, min(a.t_cut_s, b.t_cut_s), twirled)

    def _joined(self, step: Step) -> Outcome | None:
        first, second = self.outcome(step.inputs[0]), self.outcome(step.inputs[1])
        if first is None or second is None:
            return None
        nodes = self.topology.nodes
        a, b = nodes[step.ends[0]].hardware, nodes[step.ends[1]].hardware
        one, other = self._input(step, 0, first.state), self._input(step, 1, second.state)
        if step.op == "swap":
            middle = nodes[step.node].hardware
            success, gate_s = middle.swap_success, middle.gate_s
            state = operations.swap(one, other, middle.swap_clean, middle.eta)
            span_s = first.span_s + second.span_s
            signal_s = max(first.span_s, second.span_s)
        else:
            sharp = operations.sharpness(a.eta, b.eta)
            success, state = operations.purify(one, other, a.p2 * b.p2, sharp)
            gate_s = max(a.gate_s, b.gate_s)
            span_s = signal_s = min(first.span_s, second.span_s)
            if success < 1e-9:
                return None
        twirled = self.state_model == "werner" and can_twirl(step)
        if twirled:
            state = depolarize(werner(state[0]), a.p_rotation * b.p_rotation)
        duration_s = max(first.duration_s, second.duration_s) + gate_s + signal_s
        t_cut_s = min(first.t_cut_s, second.t_cut_s)
        return Outcome(state, success, duration_s, span_s, t_cut_s, twirled)

    def _rotated(self, source: Step, state: State, rotation: str) -> State:
        if rotation == NO_ROTATION:
            return state
        a, b = (self.topology.nodes[end].hardware.p_rotation for end in source.ends)
        return depolarize(rotate(state, rotation), a * b)
