"""Reads a plan JSON as a list of claims."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

from ebitflow.physics.profiles import PROFILES
from ebitflow.physics.states import ROTATIONS, STATE_MODELS, StateModel
from ebitflow.planner.model.steps import (
    UNROTATED,
    Grade,
    Queueing,
    SizedStep,
    Sizing,
    Step,
    content_id,
    generate,
    join,
)
from ebitflow.planner.result import FORMAT_VERSION
from ebitflow.reading import fields
from ebitflow.reading.documents import parse_document
from ebitflow.reading.fields import FRACTION, Range, fault
from ebitflow.reading.text import read_text
from ebitflow.topology.model import Topology, ordered
from ebitflow_api.errors import unknown
from ebitflow_api.messages.schedule import Op

MAX_DEPTH = 200

_AMOUNT = Range(0, 1e15)
_OPS: tuple[Op, ...] = ("generate", "swap", "purify")


@dataclass(frozen=True)
class Claim:
    name: str
    step: Step
    rate_hz: float
    fidelity: float
    pair_yield: float | None
    """Delivered pairs for each raw pair."""


@dataclass(frozen=True)
class SavedPlan:
    """What a file says, which may be false."""

    state_model: StateModel
    capacity_bps: float
    protocols: tuple[Claim, ...]


def read_plan(path: Path, load: Callable[[str | None], Topology]) -> tuple[Topology, SavedPlan]:
    """Requires that the steps fit together and exist on the network. Other keys are ignored.

    `load` gives the network under the link profile that the plan names, if it names one.
    """
    place = str(path)
    top = fields.mapping(parse_document(read_text(path).content, place, is_json=True), place)
    fields.check_version(top, FORMAT_VERSION, place)

    profile = top.get("profile")
    topology = load(None if profile is None else fields.choice(profile, "profile", PROFILES, place))

    def get(key: str) -> object:
        return fields.required(top, key, place)

    users = ordered(*(fields.name(get(key), key, place) for key in ("source", "destination")))
    for user in users:
        if user not in topology.nodes:
            raise unknown("node", user, topology.nodes, place)
    steps: dict[str, Step] = {}
    depths: dict[str, int] = {}
    for number, entry in enumerate(fields.sequence(get("steps"), "steps", place), 1):
        where = f"{place}, step {number}"
        written = fields.mapping(entry, where)
        name = fields.name(fields.required(written, "id", where), "id", where)
        if name in steps:
            raise fault(where, f"another step has the id {name!r}")
        step = _read_step(written, f"{where} ({name})", steps, topology)
        if "wait_s" in written or "inside_run" in written:
            step = _with_waits(step, written, name, f"{where} ({name})")
        steps[name] = step
        depths[step.id] = 1 + max((depths[source.id] for source in step.inputs), default=0)
        if depths[step.id] > MAX_DEPTH:
            raise fault(where, f"it lies deeper than the limit of {MAX_DEPTH} steps")
    claims = []
    for number, entry in enumerate(fields.sequence(get("protocols"), "protocols", place), 1):
        where = f"{place}, protocol {number}"
        written = fields.mapping(entry, where)
        name = fields.name(fields.required(written, "step", where), "step", where)
        if name not in steps or steps[name].ends != users:
            raise fault(where, f"{name!r} is no step that ends at {users[0]} and {users[1]}")
        rate_hz = fields.number(
            fields.required(written, "rate_hz", where), "rate_hz", _AMOUNT, where
        )
        fidelity = fields.number(
            fields.required(written, "fidelity", where), "fidelity", FRACTION, where
        )
        pair_yield = fields.numbers(written, {"yield": FRACTION}, where).get("yield")
        claims.append(Claim(name, steps[name], rate_hz, fidelity, pair_yield))
    return topology, SavedPlan(
        fields.choice(get("state_model"), "state_model", STATE_MODELS, place),
        fields.number(get("capacity_bps"), "capacity_bps", _AMOUNT, place),
        tuple(claims),
    )


def _read_step(
    written: Mapping[str, object], place: str, earlier: Mapping[str, Step], topology: Topology
) -> Step:
    def two(key: str) -> list[str]:
        both = fields.sequence(fields.required(written, key, place), key, place, 2)
        return [fields.name(item, key, place) for item in both]

    op = fields.choice(fields.required(written, "op", place), "op", _OPS, place)
    ends = ordered(*two("ends"))
    if op == "generate":
        links = [link for link in topology.links.values() if link.ends == ends]
        if "link" in written:
            named = fields.link_id(written["link"], "link", place)
            links = [link for link in links if link.id == named]
        if len(links) != 1:
            cause = "several links; name one with the key link" if links else "no such link"
            raise fault(place, f"between {ends[0]} and {ends[1]}, {topology.name} has {cause}")
        return generate(links[0])
    for name in (names := two("inputs")):
        if name not in earlier:
            raise fault(place, f"its input {name!r} is no earlier step")
    first, second = (earlier[name] for name in names)
    if op == "swap" and sorted(set(first.ends) ^ set(second.ends)) != list(ends):
        raise fault(place, f"its inputs do not join {ends[0]} and {ends[1]}")
    if op == "purify" and not first.ends == second.ends == ends:
        raise fault(place, "its inputs have other ends than its own")
    turns = two("rotations") if written.get("rotations") else UNROTATED
    one, other = (fields.choice(turn, "a rotation", ROTATIONS, place) for turn in turns)
    return join(op, first, second, (one, other))


def _with_waits(step: Step, written: Mapping[str, object], name: str, place: str) -> SizedStep:
    def two(key: str, allowed: Range) -> tuple[float, float]:
        a, b = fields.sequence(written.get(key, [0, 0]), key, place, 2)
        return fields.number(a, key, allowed, place), fields.number(b, key, allowed, place)

    a, b = two("qubits", Range(0, 1e9, whole=True))
    share = fields.number(written.get("link_share", 0), "link_share", FRACTION, place)
    queueing, sizing = Queueing(two("wait_s", _AMOUNT), qubits=(int(a), int(b)), share=share), None
    if "grades" in written:
        grades = []
        for entry in fields.sequence(written["grades"], "grades", place):
            grade = fields.mapping(entry, f"{place}, grades")
            figures = (fields.required(grade, key, place) for key in Grade._fields)
            grades.append(Grade(*(fields.number(f, "a grade", _AMOUNT, place) for f in figures)))
        means = sum(g.share for g in grades), sum(g.share * g.wait_scale for g in grades)
        if grades and not all(abs(mean - 1) < 1e-6 for mean in means):
            raise fault(place, "its grades must add up to all of its pairs and all of their waits")
        sizing = Sizing(0.0, tuple(grades), 0.0, written.get("measures_early") is True)
    parts = (step.op, step.ends, step.node, step.inputs, step.rotations, step.link)
    return SizedStep(
        content_id(step.id, name), *parts, queueing, written.get("inside_run") is True, sizing
    )
