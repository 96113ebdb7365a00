"""Steps. A protocol is a step that ends at the two users, with all the steps beneath it."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from ebitflow.physics.states import NO_ROTATION
from ebitflow.topology.model import Ends, Link, ordered
from ebitflow_api.messages.schedule import Op

UNROTATED = (NO_ROTATION, NO_ROTATION)


@dataclass(frozen=True, slots=True)
class Step:
    """Generates a pair on a link, or swaps or purifies the pairs of two other steps."""

    id: str
    """Derived from all the rest, so equal steps are one step wherever they were found."""
    op: Op = field(compare=False)
    ends: Ends = field(compare=False)
    """In name order."""
    node: str = field(compare=False)
    """The node that leads the step: the middle of a swap, and otherwise the first end."""
    inputs: tuple["Step", ...] = field(default=(), compare=False, repr=False)
    """A purification keeps the first and spends the second."""
    rotations: tuple[str, str] = field(default=UNROTATED, compare=False)
    link: str = field(default="", compare=False)


class Queueing(NamedTuple):
    """How a step's pairs wait where qubits are reserved. Pairs of figures go by the step's ends."""

    wait_s: tuple[float, float] = (0.0, 0.0)
    """The mean, until the next operation on that qubit is done, among the pairs that are used."""
    cutoff_s: tuple[float, float] = (0.0, 0.0)
    made: float = 0.0
    """How many are made for each delivered pair."""
    newest_first: tuple[bool, bool] = (False, False)
    # For a step that generates:
    qubits: tuple[int, int] = (0, 0)
    share: float = 0.0
    """Of its link's attempts."""
    link_hz: float = 0.0
    """The link's rate when the protocol was sized."""
    lent_qubits: tuple[float, float] = (0.0, 0.0)
    """The qubits that each of its waiting pairs gives to the repeater's other link."""
    by_rule: tuple[bool, bool] = (False, False)
    """Whether the device's rules deal with its qubit there, without the agent."""


class Grade(NamedTuple):
    """The delivered pairs whose decay lies between the last grade's limit and this one's."""

    max_wear: float
    """The sum of each wait over its T2. Plan files and schedules have it by this name."""
    share: float
    wait_scale: float
    """Their waits, as a multiple of the mean."""


class Sizing(NamedTuple):
    rate_hz: float
    grades: tuple[Grade, ...]
    settling_s: float
    """What it loses each time that it starts from empty memories."""
    measures_early: bool
    rule_nodes: tuple[str, ...] = ()
    """Its figures hold only while these run rules."""
    direct_nodes: tuple[str, ...] = ()
    """And while these have the feature DIRECT."""


@dataclass(frozen=True, slots=True)
class SizedStep(Step):
    """A step of a protocol that has qubits of its own. Each feeds just one other step."""

    queueing: Queueing = field(default=Queueing(), compare=False)
    is_inside_run: bool = field(default=False, compare=False)
    """A swap that feeds a swap. Nobody waits for its outcome, so its pair is never handled."""
    sizing: Sizing | None = field(default=None, compare=False)
    """On the last step."""


def content_id(*parts: str) -> str:
    return hashlib.blake2b("\0".join(parts).encode(), digest_size=8).hexdigest()


def generate(link: Link) -> Step:
    return _generate(link.id, link.ends)


@lru_cache(maxsize=2**14)
def _generate(link: str, ends: Ends) -> Step:
    return Step(content_id("generate", link, *ends), "generate", ends, ends[0], link=link)


def join(op: Op, first: Step, second: Step, rotations: tuple[str, str] = UNROTATED) -> Step:
    """A swap of two pairs that share one end, or a purification of two that share both."""
    ends, node = first.ends, first.ends[0]
    if op == "swap":
        node = ends[ends[1] in second.ends]
        ends = ordered(*set(first.ends).symmetric_difference(second.ends))
        if second.id < first.id:
            first, second, rotations = second, first, (rotations[1], rotations[0])
    step_id = content_id(op, first.id, second.id, *rotations)
    return Step(step_id, op, ends, node, (first, second), rotations)


def walk(roots: Iterable[Step]) -> list[Step]:
    """Every step at or beneath `roots`, once, and after its inputs."""
    found: dict[str, Step] = {}
    for root in roots:
        _visit(root, found)
    return list(found.values())


def _visit(step: Step, found: dict[str, Step]) -> None:
    for source in step.inputs:
        if source.id not in found:
            _visit(source, found)
    found.setdefault(step.id, step)


def routes(root: Step, source: str) -> list[tuple[str, ...]]:
    """The paths of nodes that a protocol's pairs take, from `source`. The kept pair's is first."""
    found: dict[str, list[tuple[str, ...]]] = {}

    def starting_at(step: Step, node: str) -> list[tuple[str, ...]]:
        return [path if path[0] == node else path[::-1] for path in found[step.id]]

    for step in walk([root]):
        start = step.ends[0]
        if step.op == "generate":
            paths: list[tuple[str, ...]] = [step.ends]
        elif step.op == "purify":
            paths = [path for source_step in step.inputs for path in found[source_step.id]]
        else:
            near, far = sorted(step.inputs, key=lambda part: start not in part.ends)
            heads, tails = starting_at(near, start), starting_at(far, step.node)
            # Enough to show every link, where all combinations could be very many.
            paths = [head + tails[0][1:] for head in heads] + [heads[0] + t[1:] for t in tails]
        found[step.id] = list(dict.fromkeys(paths))
    return starting_at(root, source)
