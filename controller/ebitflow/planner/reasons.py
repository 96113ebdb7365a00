"""Says why a goal gets nothing."""

from ebitflow.keyrate.blocks import AUTO
from ebitflow.planner.model.evaluate import Evaluator
from ebitflow.planner.model.goal import MAX_SIZED_LINKS, Goal
from ebitflow.planner.model.pool import Pool
from ebitflow.planner.model.steps import generate, join
from ebitflow.planner.search.paths import by_length, shortest_paths
from ebitflow.topology.model import MIN_RATE_HZ, Topology, with_rates

_LONG_KM = 300
_HOPELESS_PAIRS = 0.01


def why_nothing(evaluator: Evaluator, goal: Goal, pool: Pool, *, is_windowed: bool = False) -> str:
    topology = evaluator.topology
    between = f"between {goal.source} and {goal.destination}"
    path = next(shortest_paths(topology, goal.source, goal.destination, by_length(topology)), None)
    if path is None:
        if reason := _too_long(topology, goal):
            return f"there is no route {between}: {reason}"
        cause = "over links that are up and have a fidelity above 0.5"
        return f"there is no route {between} {cause}"
    if len(path.links) > MAX_SIZED_LINKS and topology.has_decay:
        return (
            f"the route {between} has {len(path.links)} links, and on memories that decay at most "
            f"{MAX_SIZED_LINKS} are planned for"
        )
    single = [n for n in path.nodes[1:-1] if topology.nodes[n].hardware.memory_qubits == 1]
    if single:
        return f"a repeater needs two memory qubits, and {single[0]} has one"
    if max(pool.alone(topology), default=0.0) > 0:
        return f"no protocol {between} fits into the memory qubits of the nodes"
    steps = [generate(link) for link in path.links]
    while len(steps) > 1:
        pairs = zip(steps[::2], steps[1::2], strict=False)
        steps = [join("swap", *pair) for pair in pairs] + steps[len(steps) // 2 * 2 :]
    plain = evaluator.known(steps[0])
    if not evaluator.is_in_time(plain):
        return (
            f"signals and gates {between} take {plain.duration_s:.3g} s, and a qubit lasts "
            f"{plain.t_cut_s:.3g} s"
        )
    allowed_s = topology.timing.deadline_s(plain.t_cut_s)
    if is_windowed and plain.duration_s >= allowed_s:
        return (
            f"signals and gates {between} take {plain.duration_s:.3g} s, but the paper's T_p < T_w "
            f"and T_p + T_w <= t_cut allow {allowed_s:.3g} s; the strategy optimal has no window"
        )
    slowest = min(path.links, key=lambda link: link.rate_hz)
    if len(path.links) > 1 and (within := slowest.rate_hz * plain.t_cut_s) < _HOPELESS_PAIRS:
        return f"pairs {between} expire before they meet: {slowest.id} makes {within:.2g} in t_cut"
    if goal.key:
        fidelity, size = goal.key.needed_fidelity(), goal.key.block_pairs
        blocks = "the largest blocks" if size == AUTO else f"blocks of {size:,} pairs"
        if fidelity is None:
            return f"the readout errors {between} leave no key in {blocks}, at any fidelity"
        if fidelity > goal.min_fidelity:
            return (
                f"no protocol was found {between} that reaches the fidelity at which {blocks} "
                f"give key ({fidelity:.3f} for Werner states)"
            )
    needed = "the fidelity at which pairs hold private bits (0.811 for Werner states)"
    if goal.unit == "pairs" or goal.min_fidelity > 0.811:
        needed = f"a fidelity of {max(goal.min_fidelity, 0.5):g}"
    return f"no protocol was found {between} that reaches {needed}"


def _too_long(topology: Topology, goal: Goal) -> str | None:
    """Names a link that would complete a route, had its length left it any light."""
    dark = {
        key: 1.0
        for key, link in topology.links.items()
        if link.rate_hz <= MIN_RATE_HZ
        and (link.length_km or 0) > _LONG_KM
        and topology.profile.rate_hz(link.length_km or 0) <= MIN_RATE_HZ
    }
    lit = with_rates(topology, dark)
    path = next(shortest_paths(lit, goal.source, goal.destination, by_length(lit)), None)
    if path is None:
        return None
    link = next(topology.links[link.id] for link in path.links if link.id in dark)
    return (
        f"the link {link.id} is {link.length_km:,g} km long and makes {link.rate_hz:.2g} pairs/s "
        "(are the lengths in metres?)"
    )
