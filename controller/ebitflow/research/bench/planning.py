"""The benchmarks that run in one process."""

import random
from collections.abc import Iterator
from functools import partial

from ebitflow.physics.hardware import Hardware
from ebitflow.planner.model.evaluate import Evaluator, of_links
from ebitflow.planner.model.goal import Goal, Search
from ebitflow.planner.model.pool import Pool
from ebitflow.planner.model.resources import loads
from ebitflow.planner.planning import make_plan, plan
from ebitflow.planner.schedules.wiring import Wiring
from ebitflow.planner.search.code import hypergraph
from ebitflow.planner.search.kernels.fastest import fastest_protocols
from ebitflow.planner.search.lines import line_of
from ebitflow.planner.search.paths import Path
from ebitflow.planner.sharing.allocation import Allocator, best_mix
from ebitflow.planner.sharing.fairness import Demand
from ebitflow.planner.strategies import find_protocols, make_search, warm_up
from ebitflow.research.bench.figure import Figure, percentile, timed_ms
from ebitflow.research.bench.rivals import highs_flow_lp, plain_algorithm_1
from ebitflow.research.graphs import chain, gabriel, lengths_km, random_path
from ebitflow.simulation.run import REQUEST, network_running
from ebitflow.topology.model import Topology, with_rates

_CODE = Search("code", "werner")


def _chains(nodes: int, count: int) -> list[tuple[Topology, str, str]]:
    topology, rng = gabriel(1000, 1, (20.0, 150.0)), random.Random(nodes)
    return [
        chain(lengths_km(topology, random_path(topology, nodes, rng)), "paper")
        for _ in range(count)
    ]


def _whole(topology: Topology) -> Path:
    return Path(tuple(topology.nodes), tuple(topology.links.values()))


def _pool(topology: Topology, source: str, destination: str, search: Search = _CODE) -> Pool:
    evaluator, goal = Evaluator(topology, search.state_model), Goal(source, destination)
    found = find_protocols(evaluator, goal, search)
    return Pool(evaluator, goal, [*found.protocols, *found.spares])


def outer_loop() -> Iterator[Figure]:
    warm_up(_CODE)
    medians = []
    for nodes in (1000, 10_000):
        topology, rng = gabriel(nodes, 1), random.Random(1)
        paths = [random_path(topology, 2 + sample % 9, rng) for sample in range(45)]
        times = [timed_ms(partial(_pool, topology, path[0], path[-1])) for path in paths]
        medians.append(percentile(times, 50))
        yield Figure(f"code outer loop, {nodes:,} nodes, median", medians[-1], "ms", 100)
        yield Figure(
            "  for the pairs at 10 nodes' distance alone", percentile(times[8::9], 50), "ms", 100
        )
    yield Figure("code outer loop, 10,000 nodes against 1,000", medians[1] / medians[0], "x", 2)
    plans = [plan(*case, strategy="code") for case in _chains(20, 10)]
    yield Figure(
        "code on a 20-node path, median",
        percentile([1e3 * p.outer_s for p in plans], 50),
        "ms",
        100,
    )
    yield Figure("  its inner solve", percentile([1e3 * p.inner_s for p in plans], 50), "ms", 5)


def compiled_dp() -> Iterator[Figure]:
    warm_up(_CODE)
    ratios = []
    for topology, *_ in _chains(10, 7):
        path = _whole(topology)
        compiled = partial(fastest_protocols, line_of(Evaluator(topology, "werner"), *path), 100)
        plain = partial(
            plain_algorithm_1, [(k.rate_hz, k.fidelity) for k in path.links], Hardware(), 100
        )
        _, fidelities, rates, first = compiled()
        if plain() != list(zip(rates[first:], fidelities[first:], strict=True)):
            raise AssertionError("the compiled DP and the plain one disagree")
        ratios.append(
            min(timed_ms(plain) for _ in range(3)) / min(timed_ms(compiled) for _ in range(3))
        )
    yield Figure(
        "compiled DP against plain Python, 10 nodes", percentile(ratios, 50), "x", at_least=50
    )


def resolves_ms(
    topology: Topology, demands: list[Demand], model: Search, count: int
) -> list[float]:
    """Each after one link in use has changed its rate by up to a half."""
    allocator, rng, times = Allocator("proportional"), random.Random(1), []
    evaluator = Evaluator(topology, model.state_model)
    mixes = allocator.solve(evaluator, demands)
    used = list(of_links(loads(share for mix in mixes.values() for share in mix)))
    for _ in range(count):
        key = rng.choice(used)
        rate_hz = topology.links[key].rate_hz * rng.uniform(0.5, 1.5)
        evaluator = evaluator.on(with_rates(evaluator.topology, {key: rate_hz}))
        times.append(timed_ms(partial(allocator.solve, evaluator, demands)))
    return times


def inner_solve() -> Iterator[Figure]:
    cold_ms: list[float] = []
    warm_ms: list[float] = []
    over_highs, over_ec_lp = [], []
    for nodes in (8, 10):
        for topology, source, destination in _chains(nodes, 10):
            evaluator, pool = Evaluator(topology, "werner"), _pool(topology, source, destination)
            cold = [timed_ms(partial(best_mix, evaluator, pool)) for _ in range(20)]
            warm = resolves_ms(topology, [Demand("", pool)], _CODE, 20)
            cold_ms, warm_ms = cold_ms + cold, warm_ms + warm
            if nodes == 8:
                rival_ms = 1e3 * plan(topology, source, destination, strategy="ec-lp").inner_s
                over_ec_lp.append(
                    (rival_ms / percentile(warm, 50), rival_ms / percentile(cold, 50))
                )
                continue
            goal = Goal(source, destination)
            highs = highs_flow_lp(
                evaluator, goal, hypergraph(topology, _whole(topology), goal, 100)
            )
            rival_ms = percentile([timed_ms(highs) for _ in range(5)], 50)
            over_highs.append((rival_ms / percentile(warm, 50), rival_ms / percentile(cold, 50)))
    yield Figure("inner solve, one demand, p99", percentile(warm_ms, 99), "ms", 5)
    yield Figure("  with the LP built anew", percentile(cold_ms, 99), "ms", 5)
    for name, ratios, target in (
        ("HiGHS, 10 nodes", over_highs, 10),
        ("ec-lp, 8 nodes", over_ec_lp, 100),
    ):
        kept, anew = (percentile(column, 50) for column in zip(*ratios, strict=True))
        yield Figure(f"inner solve against {name}", kept, "x", at_least=target)
        yield Figure("  with the LP built anew", anew, "x")


def many_demands() -> Iterator[Figure]:
    topology, rng, search = gabriel(1000, 1), random.Random(1), make_search(effort=0.1)
    paths = [random_path(topology, 2 + number % 7, rng) for number in range(200)]
    demands = [Demand(str(n), _pool(topology, p[0], p[-1], search)) for n, p in enumerate(paths)]
    times = resolves_ms(topology, demands, search, 200)
    yield Figure("re-solve, 200 demands on 1,000 nodes, p99", percentile(times, 99), "ms", 250)
    yield Figure("  median", percentile(times, 50), "ms")
    evaluator = Evaluator(topology, search.state_model)
    mixes = Allocator("proportional").solve(evaluator, demands)

    def cut() -> None:
        Wiring(evaluator, mixes, {}).schedules(topology, (), dict.fromkeys(topology.nodes, ""))

    cuts = [timed_ms(cut) for _ in range(7)]
    yield Figure("  cutting a changed plan into schedules, median", percentile(cuts, 50), "ms")


def emulation() -> Iterator[Figure]:
    cases = _chains(10, 3)
    for strategy in ("code", "optimal"):
        speeds, raw_hz = [], []
        for topology, source, destination in cases:
            search = make_search(strategy)
            result, mix = make_plan(topology, Goal(source, destination), search)
            network = network_running(topology, search.state_model, {REQUEST: mix}, 1)
            network.run(1)
            speeds.append(5000 / timed_ms(partial(network.run, 5)))
            raw_hz.append(sum(link.used_hz for link in result.links))
        name = f"virtual time, 10-node chain, {strategy}"
        yield Figure(name, percentile(speeds, 50), "x")
        yield Figure("  raw pairs that the plan uses", percentile(raw_hz, 50), "Hz")
