"""How requests share few qubits, by the pairs that agents publish in virtual time."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, cycle, islice, pairwise
from typing import Any

from ebitflow.daemon.core.requests import Request
from ebitflow.research.bench.closed_loop import ClosedLoop
from ebitflow.research.bench.figure import Figure, percentile
from ebitflow.topology.load import load_topology

PAIRS: Mapping[str, Any] = {"unit": "pairs", "min_fidelity": 0.8}
MIXED_TERMS: Sequence[Mapping[str, Any]] = (
    {},
    {"measure": "Z"},
    {"measure": "random"},
    {"measure": "random", "bias": 0.9},
    {"unit": "pairs", "min_fidelity": 0.7},
    {"unit": "pairs", "min_fidelity": 0.9},
    {"unit": "pairs", "min_fidelity": 0.9, "measure": "X"},
)
_PATIENCE_S = 200


def loop_on(links_hz: Mapping[str, float], qubits: int = 2, seed: int = 0) -> ClosedLoop:
    """A link is named by its two nodes, of one letter each."""
    links = [{"a": k[0], "b": k[1], "rate_hz": hz, "fidelity": 0.99} for k, hz in links_hz.items()]
    topology = load_topology({"hardware": {"memory_qubits": qubits, "t2_s": 2}, "links": links})
    return ClosedLoop(topology, seed=seed, effort=0.02)


def chain(nodes: str, qubits: int = 2, seed: int = 0) -> ClosedLoop:
    return loop_on({a + b: 50 for a, b in pairwise(nodes)}, qubits, seed)


def times_s(loop: ClosedLoop, request: Request) -> list[float]:
    """When its pairs were published by the end that is last to do so."""
    return loop.published_s[request.id, request.terms.goal.source]


def waits_for_one_pair_s(loop: ClosedLoop, ends: str, count: int) -> list[float]:
    """Of requests that follow one another, from the opening of each."""
    waits_s = []
    for _ in range(count):
        opened_s, request = loop.now_s, loop.open(ends[0], ends[1], target=1, **PAIRS)
        loop.run(_PATIENCE_S, until=lambda own=request: own.stored.ending)  # type: ignore[misc]
        waits_s.append(min(times_s(loop, request), default=loop.now_s) - opened_s)
    return waits_s


def rate_hz(loop: ClosedLoop, request: Request) -> float:
    return len(times_s(loop, request)) / loop.now_s


def longest_gap_s(loop: ClosedLoop, request: Request) -> float:
    return max(b - a for a, b in pairwise([0.0, *times_s(loop, request), loop.now_s]))


def _one_pair() -> Iterator[Figure]:
    everywhere = ["".join(ends) for ends in combinations("ABCDE", 2) if ends != ("B", "D")]
    crowds: dict[str, tuple[int, Sequence[str], Sequence[Mapping[str, Any]]]] = {
        "20 requests for the same ends": (20, ["BD"], [PAIRS]),
        "100 requests for the same ends": (100, ["BD"], [PAIRS]),
        "20 requests with mixed terms": (20, ["BD"], MIXED_TERMS),
        "20 requests for other ends": (20, everywhere, [PAIRS]),
        "100 for other ends, mixed terms": (100, everywhere, MIXED_TERMS),
    }
    for name, (count, all_ends, all_terms) in crowds.items():
        loop = chain("ABCDE")
        for ends, terms in islice(zip(cycle(all_ends), cycle(all_terms)), count):
            loop.open(ends[0], ends[1], **terms)
        loop.run(3)
        waits_s = waits_for_one_pair_s(loop, "BD", 21)
        yield Figure(f"one pair beside {name}, median", percentile(waits_s, 50), "s", 1.5)
        yield Figure("  slowest of 21", max(waits_s), "s")


def _small_shares() -> Iterator[Figure]:
    for name, ends in (("the same", "AC"), ("other", "BD")):
        for cap_hz in (0.15, 0.3, 5.0):
            loop = chain("ABCD")
            loop.open(ends[0], ends[1], **PAIRS)
            capped = loop.open("A", "C", max_rate=cap_hz, **PAIRS)
            loop.run(400)
            error = 100 * abs(rate_hz(loop, capped) / cap_hz - 1)
            yield Figure(
                f"max_rate {cap_hz:g} beside a request for {name} ends, off by", error, "%", 10
            )
        loop = chain("ABCD")
        heavy = loop.open(ends[0], ends[1], **PAIRS)
        light = loop.open("A", "C", weight=0.01, **PAIRS)
        loop.run(1000)
        ratio = 100 * rate_hz(loop, light) / rate_hz(loop, heavy)
        yield Figure("  weight 0.01, as a part of the other's pairs", ratio, "%")


def _spur() -> Iterator[Figure]:
    loop = loop_on({"AB": 100, "BC": 100, "BS": 0.5})
    fast, slow = loop.open("A", "C", **PAIRS), loop.open("S", "C", **PAIRS)
    loop.run(400)
    gap_s = longest_gap_s(loop, fast)
    yield Figure("longest gap beside a request over a spur of 0.5 pairs/s", gap_s, "s", 10)
    yield Figure("  pairs on links of 100 pairs/s", rate_hz(loop, fast), "Hz")
    yield Figure("  pairs over the spur", rate_hz(loop, slow), "Hz")


def few_qubits() -> Iterator[Figure]:
    yield from _one_pair()
    yield from _small_shares()
    yield from _spur()
