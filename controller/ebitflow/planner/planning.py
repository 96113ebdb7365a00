"""Plans for one pair of users that has the network to itself."""

import threading
import time
from dataclasses import replace

from ebitflow.physics.states import bits_per_pair
from ebitflow.planner.allocation import Allocator
from ebitflow.planner.bound import upper_bound
from ebitflow.planner.evaluate import Evaluator
from ebitflow.planner.fairness import Demand
from ebitflow.planner.flows import edges_of, qubits_needed
from ebitflow.planner.goal import Goal, Search
from ebitflow.planner.limit import limit_bps
from ebitflow.planner.pool import Pool
from ebitflow.planner.reasons import why_nothing
from ebitflow.planner.resources import Mix, loads, total
from ebitflow.planner.result import LinkLoad, Plan, Protocol
from ebitflow.planner.steps import routes, walk
from ebitflow.planner.strategies import find_protocols, make_search, warm_up
from ebitflow.topology.model import Topology

_NUDGE = 1e-3


def plan(
    topology: Topology,
    source: str,
    destination: str,
    *,
    strategy: str = "optimal",
    state_model: str | None = None,
    paths: int = 10,
    top: int = 3,
    resolution: int = 100,
    effort: float = 1.0,
    time_limit_s: float | None = None,
    stop: threading.Event | None = None,
    bound: bool = False,
) -> Plan:
    """Find the mix of protocols that yields the most private bits per second.

    `state_model` is "werner" or "bell-diagonal"; the default is the latter for "optimal" only.
    `paths`, `top` and `resolution` are CODE's N, K and fidelity buckets. `effort` scales the work
    of "optimal", which returns its best plan so far at `time_limit_s` or when `stop` is set.
    `bound` asks for a proven upper bound, which only Werner plans have.
    """
    search = make_search(
        strategy,
        state_model,
        paths=paths,
        top=top,
        resolution=resolution,
        effort=effort,
        time_limit_s=time_limit_s,
    )
    if stop is not None:
        search = replace(search, should_stop=stop.is_set)
    goal = Goal(*topology.end_nodes(source, destination))
    result = make_plan(topology, goal, search)
    if bound and search.state_model == "werner":
        bound_bps, covered = upper_bound(topology, goal, result.protocols, search.paths)
        result = replace(result, upper_bound_bps=bound_bps, bound_paths=covered)
    return result


def make_plan(topology: Topology, goal: Goal, search: Search) -> Plan:
    warm_up(search)
    started_s = time.perf_counter()
    evaluator = Evaluator(topology, search.state_model)
    pool = Pool(evaluator, goal, find_protocols(evaluator, goal, search).protocols)
    searched_s = time.perf_counter()
    allocator, demands = Allocator("total"), [Demand("", pool)]
    mix = allocator.solve(evaluator, demands)[""]
    solved_s = time.perf_counter()

    def price_bits(link_id: str) -> float:
        """Measured by a nudge. Where links tie for the bottleneck, a dual overstates the gain."""
        link = topology.links[link_id]
        faster = replace(link, rate_hz=link.rate_hz * (1 + _NUDGE))
        nudged = replace(topology, links={**topology.links, link_id: faster})
        gain = total(allocator.solve(Evaluator(nudged, search.state_model), demands)[""]) - total(
            mix
        )
        return gain / (link.rate_hz * _NUDGE) if gain > 1e-9 * total(mix) else 0.0

    priced = set(allocator.prices)
    links = [
        LinkLoad(key, topology.links[key].rate_hz, load, price_bits(key) if key in priced else 0.0)
        for key, load in loads(mix).items()
        if isinstance(key, str)
    ]
    protocols = protocols_of(mix, goal.source)
    edges = edges_of(evaluator, [("", p.step, p.rate_hz) for p in protocols])
    return Plan(
        source=goal.source,
        destination=goal.destination,
        strategy=search.strategy,
        state_model=search.state_model,
        profile=topology.profile.name,
        capacity_bps=sum((protocol.capacity_bps for protocol in protocols), 0.0),
        limit_bps=limit_bps(topology, goal.source, goal.destination),
        protocols=protocols,
        links=tuple(
            sorted(links, key=lambda link: (-link.price_bits, -link.used_hz / link.rate_hz))
        ),
        fidelities={s.id: evaluator.known(s).state[0] for s in walk(p.step for p in protocols)},
        memory_qubits=dict(sorted(qubits_needed(edges).items())),
        outer_s=searched_s - started_s,
        inner_s=solved_s - searched_s,
        reason=None if mix else why_nothing(evaluator, goal, pool),
    )


def protocols_of(mix: Mix, source: str) -> tuple[Protocol, ...]:
    protocols = [
        Protocol(
            column.step,
            rate_hz,
            column.state[0],
            bits_per_pair(column.state),
            tuple(routes(column.step, source)),
            {key: pairs for key, pairs in column.use.items() if isinstance(key, str)},
        )
        for column, _, rate_hz in mix
    ]
    return tuple(
        sorted(protocols, key=lambda protocol: (-protocol.capacity_bps, -protocol.rate_hz))
    )
