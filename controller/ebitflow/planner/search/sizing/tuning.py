"""Climbs to good qubits and cut-offs for one shape."""

import heapq
import math
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ebitflow.planner.model.evaluate import Column
from ebitflow.planner.search.kernels.arrays import Ints
from ebitflow.planner.search.sizing.simulator import Choice, Outcome, ShapeSimulator

_FIRST_CUTOFF = 2.0
"""In periods of the step that the pair waits for."""
_SPARE_QUBITS = 6
_WORTH_A_MOVE = 1.003
"""Under this, a gain is mostly noise. It also keeps cut-offs short, which lost messages need."""
_FLOOR_MARGIN = 5e-4
_OVERHEAD = 1500
"""What a simulation costs beside its pairs, for each ten stages, in pairs."""

_Move = Callable[["Tuning"], None]


def _is_better(new: Outcome, old: Outcome) -> bool:
    return new.score > (old.score * _WORTH_A_MOVE if old.score > 0 else old.score + 1e-4)


def _between_repeaters(simulator: ShapeSimulator) -> NDArray[np.bool_]:
    """The sides of a run's inner stretches.

    Both their repeaters must swap the same pair. Under newest first each can bury the one that the
    other has swapped, which stalls the run until a cut-off.
    """
    queued = simulator.sides["is_queued"] > 0
    between: NDArray[np.bool_] = queued & queued[np.arange(len(queued)) ^ 1]
    return between


def first_choice(simulator: ShapeSimulator) -> Choice | None:
    """Each node's qubits go where they are busiest. None if they are too few for the shape."""
    stages, table, topology = simulator.stages, simulator.table, simulator.topology
    links = [index for index, stage in enumerate(stages) if stage.shape.link]
    qubits = np.zeros(len(simulator.sides), np.int64)
    rate_hz = min(table["rate_hz"][index] / stages[index].need for index in links)
    for name in simulator.names:
        # The kept qubit's side of each purification above must hold one more.
        least = {
            2 * index + end: 1 + _waiting_above(simulator, index, name)
            for index in links
            for end in (0, 1)
            if stages[index].shape.ends[end] == name
        }
        spare = simulator.budget.qubits_at(topology, name) - sum(least.values())
        if spare < 0:
            return None
        busy = {}
        for side in least:
            stage, cycle_s = stages[side >> 1], 1 / table["each_hz"][side >> 1]
            cycle_s += (
                table["delay_s"][-1] * (2 + 2 * stage.depth)
                + len(links) * table["delay_s"][side >> 1]
            )
            busy[side] = rate_hz * stage.need * cycle_s
        counts = dict(least)
        turns = [(counts[side] / busy[side], side) for side in least]
        heapq.heapify(turns)
        while spare and turns:
            _, side = heapq.heappop(turns)
            if counts[side] < least[side] + 2 * busy[side] + _SPARE_QUBITS:
                counts[side], spare = counts[side] + 1, spare - 1
                heapq.heappush(turns, (counts[side] / busy[side], side))
        qubits[list(counts)] = list(counts.values())
    for index in links:
        cycle_s = (
            1 / table["each_hz"][index]
            + simulator.sides["reaction_s"][2 * index : 2 * index + 2].max()
        )
        rate_hz = min(
            rate_hz, qubits[2 * index : 2 * index + 2].min() / cycle_s / stages[index].need
        )
    cutoffs_s = np.repeat([_FIRST_CUTOFF / (rate_hz * stage.need) for stage in stages], 2)
    cutoffs_s[simulator.sides["is_queued"] == 0] *= len(links)
    newest_first = (simulator.sides["is_newest_first"] > 0) & ~_between_repeaters(simulator)
    return Choice(qubits, cutoffs_s, np.zeros(len(qubits)), newest_first)


def _waiting_above(simulator: ShapeSimulator, index: int, node: str) -> int:
    count, stage = 0, simulator.stages[index]
    while stage.parent >= 0 and node in (stage := simulator.stages[stage.parent]).shape.ends:
        count += stage.shape.op == "purify" and len(stage.parts) == 1
    return count


class Tuning:
    """Every simulation has the same seed, so that chance favours no choice over its neighbours."""

    def __init__(
        self, simulator: ShapeSimulator, choice: Choice, should_stop: Callable[[], bool]
    ) -> None:
        self.simulator, self._should_stop = simulator, should_stop
        self._deliveries, self._most_pairs = 250, max(6000, 500 * len(simulator.stages))
        self.work = 0
        self.best = self._try(choice)
        self._moves_left = deque(self._moves())

    def _try(self, choice: Choice, seed: int = 1, margin: float = _FLOOR_MARGIN) -> Outcome:
        outcome = self.simulator.run(choice, seed, self._deliveries, self._most_pairs, margin)
        self.work += outcome.work + _OVERHEAD * math.ceil(len(self.simulator.stages) / 10)
        return outcome

    def _improve(self, choice: Choice) -> bool:
        if self._should_stop() or not _is_better(outcome := self._try(choice), self.best):
            return False
        self.best = outcome
        return True

    def _scale_cutoffs(self, where: NDArray[Any], factor: float, most_steps: int = 4) -> None:
        for change in (np.where(where, factor, 1.0), np.where(where, 1 / factor, 1.0)):
            steps = 0
            while steps < most_steps and self._improve(
                self.best.choice._replace(cutoffs_s=self.best.choice.cutoffs_s * change)
            ):
                steps += 1
            if steps:
                return

    def rough(self) -> None:
        """Enough to tell good shapes from bad."""
        first = self.best.choice
        for step in (1 / 2.5, 2.5):
            last = None
            for count in range(1, 8):
                outcome = self._try(first._replace(cutoffs_s=first.cutoffs_s * step**count))
                if _is_better(outcome, self.best):
                    self.best = outcome
                elif outcome.score < 0.8 * self.best.score > 0 or self._should_stop():
                    break
                if outcome.column is None or (step > 1 and last and not _is_better(outcome, last)):
                    break
                last = outcome
        between = _between_repeaters(self.simulator)
        could_gain = between & (self.simulator.sides["is_newest_first"] > 0)
        # A link with one qubit at an end has no order.
        if (could_gain & (first.qubits != 1)).any():
            self._reorder(first.newest_first | could_gain)

    def _reorder(self, newest_first: NDArray[np.bool_]) -> None:
        """Another order may need other cut-offs to show its worth."""
        choice = self.best.choice._replace(newest_first=newest_first)
        changed = newest_first != self.best.choice.newest_first
        for factor in (1.0, 0.6, 1.7):
            self._improve(
                choice._replace(cutoffs_s=choice.cutoffs_s * np.where(changed, factor, 1))
            )

    def lengthen(self, pairs: float) -> None:
        """Simulate for longer from now on. Short runs flatter a deep tree, which starts empty."""
        self._most_pairs = max(self._most_pairs, int(pairs))
        self._deliveries, self.work = 20_000, 0
        self.best = self._try(self.best.choice)

    def refine(self, most_work: float) -> None:
        """Make moves until the work since `lengthen` reaches this. A later call goes on."""
        while self._moves_left and self.work <= most_work and not self._should_stop():
            self._moves_left.popleft()(self)
        if self.simulator.goal.min_fidelity:
            for factor in (1.2, 1.07):
                self._scale_cutoffs(np.ones(len(self.simulator.sides)), factor)

    def _moves(self) -> Iterator[_Move]:
        """The likeliest gains first. They are unbound, or a tuning would refer to itself."""
        simulator, sides = self.simulator, self.simulator.sides
        yield _scaling(np.ones(len(sides)), 1.5)
        queued, is_link = sides["is_queued"] > 0, self.best.choice.qubits > 0
        between_links = queued & is_link & is_link[sides["partner"]]
        between_links &= np.repeat(
            [
                s.parent >= 0 and simulator.stages[s.parent].shape.op == "run"
                for s in simulator.stages
            ],
            2,
        )
        if (between_links & (self.best.choice.qubits > 1)).any():
            yield partial(Tuning._lend, where=between_links)
        kinds = np.repeat(
            [
                2 * stage.depth + simulator.table["is_run"][stage.parent]
                for stage in simulator.stages
            ],
            2,
        )
        waiting_ends = ~queued & (kinds % 2 == 1) & (sides["is_early"] == 0)
        waiting_ends[-2:] = False
        if queued.sum() > 2 and waiting_ends.any():
            yield _scaling(waiting_ends, 2.0)
        for kind in np.unique(kinds[queued]):
            yield _scaling(queued & (kinds == kind), 1.4)
        between = _between_repeaters(simulator)
        for kind in np.unique(kinds[queued]):
            own = queued & (kinds == kind)
            yield partial(Tuning._turn_order, where=own & between)
            yield partial(Tuning._turn_order, where=own & ~between)
        inner = between_links & between_links[np.arange(len(sides)) ^ 1]
        if (outermost := inner & ~inner[sides["partner"]]).any():
            yield partial(Tuning._favour, where=outermost)
        for node in range(len(simulator.names)):
            yield partial(Tuning._move_qubits, node=node)
        for side in np.flatnonzero(queued):
            yield _scaling(np.arange(len(queued)) == side, 1.6, 2)
        if between.sum() > 2:
            for stage in np.flatnonzero(between[::2]):
                yield partial(Tuning._turn_order, where=np.arange(len(sides)) >> 1 == stage)
        yield _scaling(np.ones(len(sides)), 1.2)

    def _lend(self, where: NDArray[np.bool_]) -> None:
        # In SeQUeNCe a qubit that is moved loses its attempt, which the simulations do not model.
        is_costly = self.simulator.topology.sequence_config is not None
        for counts in ((1,) if is_costly else (1, 2, 4, 16), (-1,)):
            for count in counts:
                self._improve(
                    self.best.choice._replace(lent_qubits=np.where(where, float(count), 0.0))
                )
            if self.best.choice.lent_qubits.any():
                return

    def _turn_order(self, where: NDArray[np.bool_]) -> None:
        choice = self.best.choice
        if where.any() and choice.qubits.max() > 2:
            self._improve(choice._replace(newest_first=choice.newest_first ^ where))

    def _favour(self, where: NDArray[np.bool_]) -> None:
        """A link between two repeaters gains only if both give it more."""
        while True:
            qubits = self.best.choice.qubits
            for side in np.flatnonzero(where).tolist():
                if (
                    moved := _moved(qubits, self.simulator.sides["partner"][side], side)
                ) is not None:
                    qubits = moved
            if qubits is self.best.choice.qubits or not self._improve(
                self.best.choice._replace(qubits=qubits)
            ):
                return

    def _move_qubits(self, node: int) -> None:
        qubits = self.best.choice.qubits
        sides = np.flatnonzero((self.simulator.sides["node"] == node) & (qubits > 0)).tolist()
        spare = self.simulator.budget.qubits_at(self.simulator.topology, self.simulator.names[node])
        if spare > qubits[sides].sum() and len(sides) > 1:
            return
        # An end that keeps fewer qubits lets its side of a run get less far ahead.
        for giver, taker in zip(sides, sides[1:] + sides[:1], strict=True):
            moves = 0
            while (
                moves < 4 and (moved := _moved(self.best.choice.qubits, giver, taker)) is not None
            ):
                if not self._improve(self.best.choice._replace(qubits=moved)):
                    break
                moves += 1
            if moves and len(sides) == 2:
                return

    def result(self, most_work: float) -> Column | None:
        """From a long simulation with a new seed, since the best of many was partly lucky."""
        self._deliveries, self._most_pairs = 40_000, max(self._most_pairs, int(most_work))
        choice = self.best.choice
        for _ in range(3):
            if (outcome := self._try(choice, seed=2, margin=0.0)).score > 0:
                return outcome.column
            if self.best.score <= 0 or self._should_stop():
                break
            choice = choice._replace(cutoffs_s=choice.cutoffs_s * 0.85)
        return None


def _scaling(where: NDArray[Any], factor: float, most_steps: int = 4) -> _Move:
    return partial(Tuning._scale_cutoffs, where=where, factor=factor, most_steps=most_steps)


def _moved(qubits: Ints, giver: int, taker: int) -> Ints | None:
    count, moved = max(1, int(qubits[giver]) // (4 if giver == taker else 8)), qubits.copy()
    moved[giver] -= count
    moved[taker] += count * (giver != taker)
    return moved if moved[giver] > 0 else None
