"""Plans for key, against plans for pairs and against the key that their pairs really give."""

import asyncio
import statistics
from collections.abc import Container, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import count, islice
from typing import cast

import numpy as np

from ebitflow.keyrate.blocks import USUAL_EPSILON
from ebitflow.keyrate.outlook import KeyForecast
from ebitflow.keys import messages as m
from ebitflow.keys.distillation import Distillation, Measured, Responder
from ebitflow.physics.states import werner
from ebitflow.planner.model.resources import mean_state
from ebitflow.planner.planning import make_goal, make_plan
from ebitflow.planner.strategies import make_search
from ebitflow.research.bench.closed_loop import ClosedLoop
from ebitflow.research.bench.figure import Figure
from ebitflow.research.hardware import Chain, reference_chains
from ebitflow.topology.model import Ends
from ebitflow_agent.drivers import Basis
from ebitflow_agent.executor.delivery.account import LocalPair
from ebitflow_api.errors import ServiceError

_FLOOR_STEP = 0.01
_DISTILLED_CHAINS = ("multiplexed-3", "dephasing-3", "short-lived-4")
_BLOCKS = 3
LAB = {
    "hardware": {"memory_qubits": 4, "t2_s": 1, "gate_s": 0.0001, "p2": 0.99},
    "links": [
        {"a": "Alice", "b": "Repeater", "length_km": 10, "rate_hz": 100, "fidelity": 0.97},
        {"a": "Repeater", "b": "Bob", "length_km": 15, "rate_hz": 80, "fidelity": 0.97},
    ],
}
"""The walk-through's."""


class OtherEnd:
    """A follower's part of one block, in this process."""

    def __init__(self, measured: Measured, epsilon: float = USUAL_EPSILON) -> None:
        self._measured, self._epsilon = measured, epsilon
        self.key: bytes | None = None
        self.parities = 0

    async def ask(self, question: m.Message, reply: type[m.Reply]) -> m.Reply:
        answer: m.Message = m.Done()
        if isinstance(question, m.Sift):
            self._responder = Responder(self._measured, question, self._epsilon)
            answer = self._responder.sifted
        elif isinstance(question, m.AskParities):
            self.parities += len(question.cuts) // 4
            answer = self._responder.parities(question)
        elif isinstance(question, m.Finish):
            self.key = self._responder.finish(question)
        return cast(m.Reply, answer)


def share_of_best_floor(chain: Chain, effort: float = 1.0) -> float:
    """The key of a plan for key, over the most that plans for pairs give as their floor rises."""
    topology, *ends = chain.topology, chain.source, chain.destination
    key = make_goal(topology, ends[0], ends[1], "key", 0.0).key
    assert key is not None

    def planned(unit: str, floor: float) -> tuple[float, float, float]:
        goal = make_goal(topology, ends[0], ends[1], unit, floor, "random")
        plan, mix = make_plan(topology, goal, make_search(effort=effort))
        return key.forecast(mean_state(mix), plan.rate_hz).bps, plan.rate_hz, plan.fidelity or 1.0

    best_bps, floor = 0.0, (key.needed_fidelity() or 1.0) - _FLOOR_STEP
    while floor < 1:
        bps, rate_hz, fidelity = planned("pairs", floor)
        best_bps = max(best_bps, bps)
        if rate_hz * key.value(werner(1.0)) <= best_bps:
            break
        floor = max(floor + _FLOOR_STEP, fidelity + _FLOOR_STEP / 4)
    return planned("key", 0.0)[0] / best_bps


def against_floors() -> Iterator[Figure]:
    for name, chain in reference_chains().items():
        share = 100 * share_of_best_floor(chain)
        yield Figure(f"{name}: plan for key, of the best min_fidelity", share, "%", at_least=95)


def _key_bits(ours: Sequence[LocalPair], theirs: Sequence[LocalPair]) -> int:
    def measured(halves: Sequence[LocalPair]) -> Measured:
        in_z = np.array([half.basis == Basis.Z for half in halves], np.uint8)
        return Measured(b"", in_z, np.array([half.outcome for half in halves], np.uint8))

    distillation = Distillation("", OtherEnd(measured(theirs)), USUAL_EPSILON)
    with suppress(ServiceError):
        return 8 * len(asyncio.run(distillation.run(measured(ours))))
    return 0


def _all_have(published: Sequence[Container[int]], index: int) -> bool:
    return all(index in own for own in published)


def distilled_bps(loop: ClosedLoop, ends: Ends, expected: KeyForecast) -> Iterator[float]:
    """Of one block after another, from a request under the controller."""
    pairs, patience_s = expected.block_pairs, 60 + round(3 * (expected.first_key_s or 0))
    request = loop.open(*ends, unit="key", measure="random", bias=expected.bias, block_pairs=pairs)
    usual = request.probing.usual_share
    loop.run(patience_s, lambda: request.probe_share(usual) == usual)
    loop.decide()
    # The schedules and their probes run on, and searches that find nothing new are spared.
    loop.is_down = True
    published = [loop.published[request.id, end] for end in ends]
    times_s = loop.published_s[request.id, ends[0]]
    for first in count(0, pairs):
        last = first + pairs - 1
        if not loop.run(patience_s, partial(_all_have, published, last)):
            raise ServiceError("INTERNAL", f"a block has not come in {patience_s} s")
        blocks = ([own.pop(index) for index in range(first, last + 1)] for own in published)
        yield _key_bits(*blocks) / (times_s[last] - times_s[first])


def shares_of_forecast(chain: Chain) -> Iterator[float]:
    """Each block's key rate, over what `plan` says."""
    topology, source, destination, _ = chain
    goal = make_goal(topology, source, destination, "key", 0.0)
    expected = make_plan(topology, goal, make_search())[0].key
    assert expected is not None
    for bps in distilled_bps(ClosedLoop(topology, seed=1), (source, destination), expected):
        yield bps / expected.bps


def against_distillation() -> Iterator[Figure]:
    chains = reference_chains()
    for name in _DISTILLED_CHAINS:
        shares = [100 * share for share in islice(shares_of_forecast(chains[name]), _BLOCKS)]
        title = f"{name}: key bit/s from {_BLOCKS} blocks, of the forecast"
        yield Figure(title, statistics.mean(shares), "%", 110, 90)
        yield Figure("  its standard error", statistics.stdev(shares) / _BLOCKS**0.5, "%")
