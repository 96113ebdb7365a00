"""Plans for one pair of users that has the network to itself."""

import threading
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from ebitflow.planner.bottlenecks import describe, find_bottlenecks
from ebitflow.planner.evidence.bound import upper_bound
from ebitflow.planner.evidence.limit import limit_bps
from ebitflow.planner.model.evaluate import Evaluator, of_links
from ebitflow.planner.model.goal import UNITS, Goal, Search
from ebitflow.planner.model.key import read_key_goal
from ebitflow.planner.model.pool import Pool
from ebitflow.planner.model.resources import Mix, mean_state, raw_rates_hz, total
from ebitflow.planner.model.steps import SizedStep, routes, walk
from ebitflow.planner.reasons import why_nothing
from ebitflow.planner.result import Bottleneck, LinkLoad, Plan, Protocol
from ebitflow.planner.schedules.flows import edges_of, qubits_needed
from ebitflow.planner.schedules.probes import USUAL_PROBE_SHARE, probe_rate_hz
from ebitflow.planner.search.baselines.run import run_baseline
from ebitflow.planner.sharing.allocation import Allocator
from ebitflow.planner.sharing.fairness import Demand
from ebitflow.planner.strategies import BASELINES, find_and_value, make_search, warm_up
from ebitflow.reading import fields
from ebitflow.topology.model import Topology, with_rates
from ebitflow_api.errors import InputError
from ebitflow_api.messages.schedule import MEASURES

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
    fidelity_floor: float = 0.87,
    effort: float = 1.0,
    time_limit_s: float | None = None,
    stop: threading.Event | None = None,
    bound: bool = False,
    unit: str = "bits",
    min_fidelity: float = 0.0,
    measure: str | None = None,
    block_pairs: int | str | None = None,
) -> Plan:
    """Find the mix of protocols that yields the most private bits per second.

    `state_model` is "werner" or "bell-diagonal"; the default is the latter for "optimal" only.
    `paths`, `top` and `resolution` are CODE's N, K and fidelity buckets. `effort` scales the work
    of "optimal", which returns its best plan so far at `time_limit_s` or when `stop` is set.
    `fidelity_floor` is for the baselines "rate-dp" and "rate-lp"; the third is "ec-lp".
    `bound` asks for a proven upper bound, which only Werner plans have.
    `unit` and `min_fidelity` are a request's: "pairs" asks for the most pairs at that fidelity.
    So is `measure`: "X", "Y", "Z" or "random" plans for ends that measure their qubits at once.
    The unit "key" asks for the most key from blocks of `block_pairs`, by default 100,000. With
    "auto" it asks for the soonest key, from the smallest block that gives one.
    """
    search = make_search(
        strategy,
        state_model,
        paths=paths,
        top=top,
        resolution=resolution,
        fidelity_floor=fidelity_floor,
        effort=effort,
        time_limit_s=time_limit_s,
    )
    if stop is not None:
        search = replace(search, should_stop=stop.is_set)
    measure, search = read_measure(measure), search.started()
    goal = make_goal(topology, source, destination, unit, min_fidelity, measure, block_pairs)
    result, _ = make_plan(topology, goal, search, with_bottlenecks=True)
    is_sized = any(isinstance(protocol.step, SizedStep) for protocol in result.protocols)
    if bound and search.state_model == "werner" and goal.unit == "bits" and not is_sized:
        bound_bps, covered = upper_bound(
            topology, goal, result.protocols, search.paths, search.should_stop
        )
        result = replace(result, upper_bound_bps=bound_bps, bound_paths=covered)
    return replace(result, measure=result.measure or measure)


def read_measure(measure: str | None) -> str | None:
    """As in a request, nothing means that the pairs are kept."""
    return None if measure in (None, "") else fields.choice(measure, "measure", MEASURES)


def make_goal(
    topology: Topology,
    source: str,
    destination: str,
    unit: str,
    min_fidelity: float,
    measure: str | None = None,
    block_pairs: int | str | None = None,
) -> Goal:
    chosen = fields.choice(unit, "unit", UNITS)
    key = read_key_goal(chosen, measure, block_pairs)
    floor = fields.number(min_fidelity, "min_fidelity", fields.FRACTION)
    ends = topology.end_nodes(source, destination)
    goal = Goal(*ends, chosen, floor, bool(measure or key), key).on(topology)
    if goal.unit == "pairs" and floor <= 0.5:
        raise InputError("a plan for pairs needs a min_fidelity above 0.5, such as 0.9")
    return goal


def make_plan(
    topology: Topology, goal: Goal, search: Search, *, with_bottlenecks: bool = False
) -> tuple[Plan, Mix]:
    evaluator, search = Evaluator(topology, search.state_model), search.started()
    warm_up(search, sized=topology.has_decay)
    is_cut_short = False
    prices: dict[str, float] | None = None
    bottlenecks: tuple[Bottleneck, ...] = ()
    if search.strategy in BASELINES:
        if goal.min_fidelity or goal.key:
            raise InputError(f"{search.strategy} takes fidelity_floor, and not a request's terms")
        mix, outer_s, inner_s = next(run_baseline(topology, goal, search, [search.fidelity_floor]))
        pool = Pool(evaluator, goal, ())
    else:
        started_s = time.perf_counter()
        goal, found = find_and_value(evaluator, goal, search)
        pool = Pool(evaluator, goal, found.protocols)
        outer_s, allocator = time.perf_counter() - started_s, Allocator("total")
        mix = allocator.solve(evaluator, [Demand("", pool)])[""]
        inner_s = time.perf_counter() - started_s - outer_s
        if not pool.is_sized and goal.unit == "bits":
            prices = _prices(evaluator, allocator, pool, total(mix))
        is_cut_short = search.should_stop()
        if with_bottlenecks and not is_cut_short:
            bottlenecks = find_bottlenecks(topology, goal, search, pool, mix)
    links = [
        LinkLoad(
            key, topology.links[key].rate_hz, hz, None if prices is None else prices.get(key, 0.0)
        )
        for key, hz in raw_rates_hz(mix).items()
    ]
    protocols, reason = _protocols_of(mix, goal.source), None
    if not mix and is_cut_short:
        reason = "the search was stopped before it had found a protocol"
    elif not mix:
        reason = why_nothing(evaluator, goal, pool, is_windowed=search.strategy != "optimal")
        if bottlenecks:
            reason += f"; the limit is {describe(bottlenecks[0])}"
    result = Plan(
        source=goal.source,
        destination=goal.destination,
        strategy=search.strategy,
        state_model=search.state_model,
        profile=topology.profile.name,
        capacity_bps=sum((protocol.capacity_bps for protocol in protocols), 0.0),
        limit_bps=limit_bps(topology, goal.source, goal.destination),
        protocols=protocols,
        links=tuple(
            sorted(links, key=lambda link: (-(link.price_bits or 0), -link.used_hz / link.rate_hz))
        ),
        fidelities={s.id: evaluator.known(s).state[0] for s in walk(p.step for p in protocols)},
        memory_qubits=dict(sorted(_qubits_of(evaluator, protocols).items())),
        outer_s=outer_s,
        inner_s=inner_s,
        reason=reason,
        unit=goal.unit,
        min_fidelity=goal.min_fidelity,
        bottlenecks=bottlenecks,
    )
    if goal.key:
        key = goal.key.forecast(mean_state(mix), _rate_after_probes_hz(topology, mix))
        result = replace(result, measure="random", key=key)
    return result, mix


def _rate_after_probes_hz(topology: Topology, mix: Mix) -> float:
    """A controller probes each link, and half as large a share of a request's pairs."""
    kept = 1.0
    for key, used_hz in raw_rates_hz(mix).items():
        link = topology.links[key]
        left_hz = link.rate_hz - probe_rate_hz(topology, link, USUAL_PROBE_SHARE)
        # Sized protocols lose their part of it even where the link has pairs to spare.
        kept = min(kept, left_hz / (link.rate_hz if mix[0].column.sizing else used_hz))
    return sum(share.rate_hz for share in mix) * kept * (1 - USUAL_PROBE_SHARE / 2)


def _qubits_of(evaluator: Evaluator, protocols: Sequence[Protocol]) -> Counter[str]:
    flowing = [(p.step, p.rate_hz) for p in protocols if not isinstance(p.step, SizedStep)]
    qubits = qubits_needed(edges_of(evaluator, flowing))
    for step in walk(protocol.step for protocol in protocols):
        if step.link and isinstance(step, SizedStep):
            qubits.update(dict(zip(step.ends, step.queueing.qubits, strict=True)))
    return qubits


def _prices(
    evaluator: Evaluator, allocator: Allocator, pool: Pool, value: float
) -> dict[str, float]:
    """Measured by a nudge. Where links tie for the bottleneck, a dual overstates the gain."""
    topology, prices = evaluator.topology, {}
    for key in of_links(allocator.prices):
        rate_hz = topology.links[key].rate_hz
        nudged = evaluator.on(with_rates(topology, {key: rate_hz * (1 + _NUDGE)}))
        gain = total(allocator.solve(nudged, [Demand("", pool)])[""]) - value
        prices[key] = gain / (rate_hz * _NUDGE) if gain > 1e-9 * value else 0.0
    return prices


def _protocols_of(mix: Mix, source: str) -> tuple[Protocol, ...]:
    protocols = [
        Protocol(
            column.step,
            rate_hz,
            column.state[0],
            column.bits,
            tuple(routes(column.step, source)),
            column.raw_pairs,
        )
        for column, _, rate_hz in mix
    ]
    return tuple(
        sorted(protocols, key=lambda protocol: (-protocol.capacity_bps, -protocol.rate_hz))
    )
