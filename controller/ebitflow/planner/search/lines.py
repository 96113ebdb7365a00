"""Takes nodes and links into a kernel, and its recipes back out as steps."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np

from ebitflow.physics.states import ROTATIONS
from ebitflow.planner.model.evaluate import Evaluator
from ebitflow.planner.model.steps import Step, generate, join
from ebitflow.planner.search.kernels.arrays import GENERATE, SWAP, Floats, Ints, Line
from ebitflow.topology.model import Link
from ebitflow_api.messages.schedule import Op

_Result = TypeVar("_Result")
_QUICK_NODES = 24
"""A kernel on no more nodes ends within a fraction of a second."""


def run_on(
    line: Line,
    kernel: Callable[[], _Result],
    should_stop: Callable[[], bool],
    *,
    is_long: bool = False,
) -> _Result:
    """Run a kernel on a long line in a thread, so that this one can see limits and signals."""
    if len(line.eta) <= _QUICK_NODES and not is_long:
        return kernel()
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(kernel)
        try:
            while not should_stop() and not wait([running], 0.05).done:
                pass
        finally:
            line.stop[0] = not running.done()
        return running.result()


def line_of(
    evaluator: Evaluator, nodes: Sequence[str], links: Sequence[Link], *, windowed: bool = False
) -> Line:
    """If `windowed`, protocols must fit into the paper's window, and otherwise just into t_cut."""
    topology = evaluator.topology
    hardware = [topology.nodes[node].hardware for node in nodes]
    index = {node: number for number, node in enumerate(nodes)}

    def each(figure: str) -> Floats:
        return np.array([getattr(node, figure) for node in hardware], dtype=float)

    return Line(
        swap_clean=each("swap_clean"),
        swap_success=each("swap_success"),
        p2=each("p2"),
        eta=each("eta"),
        p_rotation=each("p_rotation"),
        gate_s=each("gate_s"),
        deadline_s=np.array(
            [topology.timing.deadline_s(n.t_cut_s) if windowed else n.t_cut_s for n in hardware]
        ),
        link_ends=np.array([sorted((index[link.a], index[link.b])) for link in links], np.int64),
        link_state=np.array([evaluator.known(generate(link)).state for link in links], float),
        link_rate_hz=np.array([link.rate_hz for link in links], float),
        link_delay_s=np.array([topology.delay_s(link) for link in links], float),
        stop=np.zeros(1, np.int64),
    )


def steps_of(recipes: Ints, rows: Iterable[int], links: Sequence[Link]) -> list[Step]:
    built: dict[int, Step] = {}
    return [_step_at(recipes, row, links, built) for row in rows]


def _step_at(recipes: Ints, row: int, links: Sequence[Link], built: dict[int, Step]) -> Step:
    """As a recursive closure, this would keep megabytes of recipes until a full collection."""
    if row not in built:
        op, first, second, *rotations = recipes[row].tolist()
        if op == GENERATE:
            built[row] = generate(links[first])
        else:
            one = _step_at(recipes, first, links, built)
            other = _step_at(recipes, second, links, built)
            name: Op = "swap" if op == SWAP else "purify"
            built[row] = join(name, one, other, (ROTATIONS[rotations[0]], ROTATIONS[rotations[1]]))
    return built[row]
