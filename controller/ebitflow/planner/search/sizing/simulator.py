"""Simulates one shape in the queueing model, with some choice of qubits and cut-offs."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ebitflow.physics.states import NO_ROTATION, ROTATIONS, StateModel
from ebitflow.planner.model.evaluate import Column, Evaluator
from ebitflow.planner.model.goal import Goal
from ebitflow.planner.model.steps import Grade, Queueing, SizedStep, Sizing, content_id
from ebitflow.planner.schedules.reserved import max_age_s
from ebitflow.planner.search.kernels.arrays import PURIFY, SWAP, Floats, Ints
from ebitflow.planner.search.kernels.orientation import best_rotation
from ebitflow.planner.search.kernels.queue_state import NODE, SIDE, STAGE, new_model
from ebitflow.planner.search.kernels.queues import run_model
from ebitflow.planner.search.sizing.budgets import Budget
from ebitflow.planner.search.sizing.shapes import Shape
from ebitflow.topology.model import Topology, ordered
from ebitflow_api.messages.schedule import Op

_GRADE_EDGES = (0.2, 0.4, 0.6, 0.78, 0.92)
"""Quantiles of decay. The worst pairs differ the most, so their grades are the narrowest."""
_MOST_PAIRS_UNTOLD = 100
"""Ends that have measured hold no qubit, so later outcomes change no figure. They would only need
a longer simulation, and so come after at most this many of the fastest link's pairs."""
_LATE_REACTIONS = 20
"""A node gives up on a message only when it is this many reaction times overdue."""


@dataclass
class Stage:
    shape: Shape
    parts: list[int]
    parent: int = -1
    need: float = 1.0
    """Roughly how many of its pairs a delivery takes."""
    depth: int = 0
    """How many purifications above it wait for two of one stage's pairs."""
    success: float = 1.0


class Choice(NamedTuple):
    """By side."""

    qubits: Ints
    cutoffs_s: Floats
    """Where a side only waits for news, it is cut to the time after which none can come."""
    lent_qubits: Floats
    """At a repeater between two links: the qubits that each waiting pair moves to the other."""
    newest_first: NDArray[np.bool_]


class Outcome(NamedTuple):
    score: float
    """The value per second. Where that is none, a figure below zero that rises with fidelity."""
    choice: Choice
    column: Column | None
    work: int


@dataclass
class _Measured:
    waits_s: Floats
    made: Floats
    choice: Choice
    sizing: Sizing
    steps: dict[int, SizedStep] = field(default_factory=dict)


def _stages(shape: Shape, found: list[Stage]) -> int:
    parts = [_stages(part, found) for part in shape.parts]
    for part in parts:
        found[part].parent = len(found)
    found.append(Stage(shape, parts))
    return len(found) - 1


class ShapeSimulator:
    def __init__(
        self,
        topology: Topology,
        state_model: StateModel,
        goal: Goal,
        shape: Shape,
        budget: Budget,
        delay_s: Callable[[str, str], float],
    ) -> None:
        self.topology, self._state_model, self.goal, self.budget = (
            topology,
            state_model,
            goal,
            budget,
        )
        self.stages: list[Stage] = []
        _stages(shape, self.stages)
        self.names = list(dict.fromkeys(end for s in self.stages for end in s.shape.ends))
        self._is_early = goal.is_measured and (
            shape.op == "run" or (shape.op == "link" and topology.are_direct(shape.ends))
        )
        self._direct_nodes = set(shape.ends if self._is_early and shape.link else ())
        self._nodes = np.zeros(len(self.names), NODE)
        for row, name in zip(self._nodes, self.names, strict=True):
            hardware = topology.nodes[name].hardware
            row["gate_s"], row["swap_success"] = hardware.gate_s, hardware.swap_success
            row["decay_hz"] = hardware.dephasing_hz
        self.table = np.zeros(len(self.stages), STAGE)
        self.sides = np.zeros(2 * len(self.stages), SIDE)
        for index in range(len(self.stages)):
            self._describe(index, delay_s)
        self._apply_rules()
        self._adapt(self._guess())
        self._share_links()

    def _describe(self, index: int, delay_s: Callable[[str, str], float]) -> None:
        stage, row, sides = self.stages[index], self.table[index], self.sides
        ends, parts = stage.shape.ends, stage.parts
        sides["node"][2 * index : 2 * index + 2] = [self.names.index(end) for end in ends]
        row["parent"], row["leader"] = stage.parent, ends[1] < ends[0]
        row["delay_s"] = delay_s(*ends) + self.topology.timing.reaction_s
        sides["reaction_s"][2 * index : 2 * index + 2] = self.topology.timing.reaction_s
        queued: list[tuple[int, int]] = []
        if stage.shape.op == "purify":
            row["is_purification"], row["first"], row["second"] = 1, parts[0], parts[-1]
            queued = [(2 * parts[0] + row["leader"], 2 * parts[-1] + row["leader"])]
        elif parts:
            row["is_run"] = 1
            queued = [(2 * left + 1, 2 * right) for left, right in pairwise(parts)]
            self._time_outcomes(stage, delay_s)
        if self._is_early and stage.parent < 0:
            outer = parts or [index]
            sides["is_early"][[2 * outer[0], 2 * outer[-1] + 1]] = 1
        for one, other in queued:
            nodes = sides["node"][[one, one ^ 1, other, other ^ 1]]
            sides["is_newest_first"][[one, other]] = self._nodes["decay_hz"][nodes].any()
            sides["is_queued"][[one, other]] = 1
            sides["partner"][[one, other]] = other, one

    def _time_outcomes(self, run: Stage, delay_s: Callable[[str, str], float]) -> None:
        """They go straight to the ends, or else from each agent to the next."""
        parts, (left, right) = run.parts, run.shape.ends
        nodes = [left, *(part.ends[1] for part in run.shape.parts)]
        hops_s, reaction_s = self.table["delay_s"][parts], self.topology.timing.reaction_s
        if is_direct := self.topology.are_direct(nodes):
            self._direct_nodes.update(nodes)
        for place, node in enumerate(nodes[1:-1], 1):
            self.sides["to_end_s"][[2 * parts[place - 1] + 1, 2 * parts[place]]] = (
                (delay_s(node, left) + reaction_s, delay_s(node, right) + reaction_s)
                if is_direct
                else (hops_s[:place].sum(), hops_s[place:].sum())
            )
        if self._is_early and run.parent < 0:
            links = (self.topology.links[s.shape.link] for s in self.stages if s.shape.link)
            longest_s = _MOST_PAIRS_UNTOLD / max(link.rate_hz for link in links)
            own = [2 * part + end for part in parts for end in (0, 1)]
            self.sides["to_end_s"][own] = np.minimum(self.sides["to_end_s"][own], longest_s)

    def _apply_rules(self) -> None:
        """Rules take a new qubit into a swap's queue, or measure it."""
        self._by_rule = [False] * len(self.sides)
        for index, side in enumerate(self.sides):
            stage, node = self.stages[index >> 1], self.names[side["node"]]
            is_swapped = side["is_queued"] and self.stages[stage.parent].shape.op == "run"
            if (
                stage.shape.link
                and (is_swapped or side["is_early"])
                and self.topology.runs_rules(node)
            ):
                side["reaction_s"] = self.topology.rule_reaction_s(node)
                self._by_rule[index] = True
        nodes = self.sides["node"][self._by_rule]
        self._rule_nodes = tuple(sorted({self.names[node] for node in nodes}))
        for index, stage in enumerate(self.stages):
            own = slice(2 * index, 2 * index + 2)
            self.sides["max_age_s"][own] = max_age_s(
                self.topology, stage.shape.ends, self._by_rule[own]
            )

    def _guess(self) -> _Measured:
        zeros = np.zeros(len(self.sides))
        choice = Choice(zeros.astype(np.int64), zeros, zeros, zeros > 0)
        return _Measured(zeros, zeros, choice, Sizing(1.0, (), 0.0, self._is_early))

    def _count_needs(self) -> None:
        for stage in reversed(self.stages):
            for part in stage.parts:
                is_twice = stage.shape.op == "purify" and len(stage.parts) == 1
                self.stages[part].need = stage.need * (1 + is_twice) / stage.success
                self.stages[part].depth = stage.depth + is_twice

    def _share_links(self) -> None:
        """A link that several stages draw on is divided as they need it."""
        self._count_needs()
        needs: defaultdict[str, float] = defaultdict(float)
        for stage in self.stages:
            needs[stage.shape.link] += stage.need
        self.shares = np.zeros(len(self.stages))
        for index, stage in enumerate(self.stages):
            if link := self.topology.links.get(stage.shape.link):
                self.shares[index] = self.budget.share_of(link.id) * stage.need / needs[link.id]
                self.table["rate_hz"][index] = link.rate_hz * self.shares[index]
                self.table["each_hz"][index] = link.rate_per_qubit_hz or link.rate_hz

    def _all_cutoffs_s(self, chosen_s: Floats) -> Floats:
        """A side that waits for news gives up once it can no longer come."""
        cutoffs_s: Floats = np.minimum(chosen_s, self.sides["max_age_s"].max())
        table = self.table
        slack_s = (
            _LATE_REACTIONS * self.topology.timing.reaction_s + 4 * self._nodes["gate_s"].max()
        )
        for index, stage in enumerate(self.stages):
            parts = stage.parts
            trips_s = 2 * table["delay_s"][parts].sum() + slack_s * len(parts) ** 0.5
            if stage.shape.op == "run":
                lefts, rights = [2 * p + 1 for p in parts[:-1]], [2 * p for p in parts[1:]]
                longest_s = np.maximum(cutoffs_s[lefts], cutoffs_s[rights]).sum() + trips_s
                ends = [2 * parts[0], 2 * parts[-1] + 1]
                cutoffs_s[ends] = np.minimum(longest_s, cutoffs_s[ends] + trips_s)
            else:
                for part in parts:
                    leader = 2 * part + table["leader"][index]
                    cutoffs_s[leader ^ 1] = cutoffs_s[leader] + trips_s
        return cutoffs_s

    def run(
        self, choice: Choice, seed: int, deliveries: int, most_pairs: int, margin: float = 0.0
    ) -> Outcome:
        """`margin` is how far the fidelity must be above the goal's floor."""
        self.sides["qubits"] = self.sides["limit"] = choice.qubits
        self.sides["lent_qubits"], self.sides["is_newest_first"] = (
            choice.lent_qubits,
            choice.newest_first,
        )
        self.sides["cutoff_s"] = cutoffs_s = self._all_cutoffs_s(choice.cutoffs_s)
        self.table["success"] = [stage.success for stage in self.stages]
        model = new_model(self._nodes, self.table, self.sides, deliveries)
        seconds = run_model(model, seed, most_pairs)
        delivered, work = int(model.totals["delivered"][0]), int(model.totals["pairs"][0])
        if delivered < 8:
            return Outcome(-2.0 + delivered / 10, choice, None, work)
        waits_s = np.maximum(model.sides["waited_s"], 0) / np.maximum(model.sides["waits"], 1)
        # Chance must not lift the rate above what the links can give.
        rate_hz = min(delivered / seconds, self._most_hz())
        settling_s = 1 / rate_hz + float(waits_s.reshape(-1, 2).max(axis=1) @ self._on_one_branch())
        sizing = Sizing(
            rate_hz,
            self._grades(model.decays[:delivered]),
            settling_s,
            self._is_early,
            self._rule_nodes,
            tuple(sorted(self._direct_nodes)),
        )
        most = np.where(self.shares > 0, 0.999 * self.table["rate_hz"] / rate_hz, np.inf)
        made = np.repeat(np.minimum(model.stages["made"] / delivered, most), 2)
        column = self._adapt(_Measured(waits_s, made, choice._replace(cutoffs_s=cutoffs_s), sizing))
        if column is None:
            return Outcome(-2.0, choice, None, work)
        is_enough = column.state[0] >= self.goal.min_fidelity + margin
        score = rate_hz * self.goal.worth(column) * is_enough
        return Outcome(score or column.state[0] - 1, choice, column, work)

    def _most_hz(self) -> float:
        self._count_needs()
        rates_hz = zip(self.table["rate_hz"], self.stages, strict=True)
        return 0.998 * float(min(hz / stage.need for hz, stage in rates_hz if stage.shape.link))

    def _on_one_branch(self) -> Floats:
        marks, index = np.zeros(len(self.stages)), len(self.stages) - 1
        while True:
            marks[index] = 1
            if not (parts := self.stages[index].parts):
                return marks
            index = parts[0]

    def _grades(self, decays: Floats) -> tuple[Grade, ...]:
        """Pairs are worth more sorted than mixed, but a floor on fidelity holds for them as one."""
        if self.goal.unit != "bits" or self.goal.min_fidelity or decays.std() < 0.004:
            return ()
        decays = np.sort(decays)
        classes = np.split(decays, [round(edge * len(decays)) for edge in _GRADE_EDGES])
        mean = decays.mean()
        return tuple(
            Grade(float(own[-1]), len(own) / len(decays), float(own.mean() / mean))
            for own in classes
            if len(own)
        )

    def _adapt(self, measured: _Measured) -> Column | None:
        """Work the states out, and with them the rotations and the next simulation's chances."""
        best, best_stages = None, []
        is_noisy = any(self.topology.nodes[name].hardware.p_rotation < 1 for name in self.names)
        rotating: list[tuple[Op, ...]] = [("swap", "purify"), ("purify",), ()]
        for ops in rotating[: 3 if is_noisy else 1] if self._state_model != "werner" else [()]:
            evaluator = Evaluator(self.topology, self._state_model)
            successes = [
                self._build(index, measured, evaluator, ops) for index in range(len(self.stages))
            ]
            column = evaluator.column(measured.steps[len(self.stages) - 1])
            if column and (best is None or (column.bits, column.state) > (best.bits, best.state)):
                best, best_stages = column, successes
        for stage, success in zip(self.stages, best_stages, strict=False):
            stage.success = success
        return best

    def _build(
        self, index: int, measured: _Measured, evaluator: Evaluator, rotating: tuple[Op, ...]
    ) -> float:
        """Make a stage's steps, and return its chance of success."""
        stage, choice = self.stages[index], measured.choice
        shape, sizing = stage.shape, measured.sizing if stage.parent < 0 else None
        a, b = (2 * index, 2 * index + 1)[:: 1 if shape.ends[0] < shape.ends[1] else -1]
        queueing = Queueing(
            (float(measured.waits_s[a]), float(measured.waits_s[b])),
            (float(choice.cutoffs_s[a]), float(choice.cutoffs_s[b])),
            float(measured.made[a]),
            (bool(choice.newest_first[a]), bool(choice.newest_first[b])),
        )
        ends, salt = ordered(*shape.ends), f"{index} {queueing} {sizing}"
        if shape.op == "link":
            queueing = queueing._replace(
                qubits=(int(choice.qubits[a]), int(choice.qubits[b])),
                share=float(self.shares[index]) if measured.made[a] else 1.0,
                link_hz=self.topology.links[shape.link].rate_hz,
                lent_qubits=(float(choice.lent_qubits[a]), float(choice.lent_qubits[b])),
                by_rule=(self._by_rule[a], self._by_rule[b]),
            )
            key = content_id(shape.link, salt, str(queueing[3:]))
            step = SizedStep(
                key, "generate", ends, ends[0], link=shape.link, queueing=queueing, sizing=sizing
            )
            measured.steps[index] = step
            return 1.0
        op: Op = "swap" if shape.op == "run" else "purify"
        sources, turns = [measured.steps[part] for part in stage.parts], []
        for source in sources:
            outcome = evaluator.outcome(source)
            state = outcome.state if outcome else (1.0, 0.0, 0.0, 0.0)
            if op == "purify":
                state = evaluator.waited(source, state)
            turn = best_rotation(state, SWAP if op == "swap" else PURIFY) if op in rotating else 0
            turns.append(ROTATIONS[turn])
        if op == "purify":
            inputs, rotations = (sources[0], sources[-1]), (turns[0], turns[-1])
            key = content_id(op, inputs[0].id, inputs[1].id, *rotations, salt)
            step = SizedStep(
                key, op, ends, ends[0], inputs, rotations, queueing=queueing, sizing=sizing
            )
            measured.steps[index] = step
            return outcome.success if (outcome := evaluator.outcome(step)) else 1.0
        step, turn_so_far, success = sources[0], turns[0], 1.0
        for part, source, rotation in zip(shape.parts[1:], sources[1:], turns[1:], strict=True):
            is_last, (middle, right) = source is sources[-1], part.ends
            step = SizedStep(
                content_id(op, step.id, source.id, turn_so_far, rotation, salt),
                op,
                ordered(shape.ends[0], right),
                middle,
                (step, source),
                (turn_so_far, rotation),
                queueing=queueing if is_last else Queueing(),
                is_inside_run=not is_last,
                sizing=sizing if is_last else None,
            )
            turn_so_far = NO_ROTATION
            success *= self.topology.nodes[middle].hardware.swap_success
        measured.steps[index] = step
        return success
