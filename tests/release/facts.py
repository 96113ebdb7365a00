"""A surface is a flat table of facts, and a later one keeps an earlier one's promises.

Facts may be added freely. A pinned one must stay, and how it may change depends on its value:

    a list            may only shrink, such as the arguments that a caller must give
    {"range": [a, b]} may only widen, where null is no limit
    null              may become anything
    all else          stays equal
"""

import json
import math
from pathlib import Path

HERE = Path(__file__).parent
RELEASES = sorted(path.parent.name for path in HERE.glob("*/python.json"))
"""Each is a commit, and the folder of what it wrote."""
FIRST_RELEASE = "ac3b804"
"""Its agents cannot reserve, measure or replay, and it has no key service."""


def pinned(release, name):
    return json.loads((HERE / release / f"{name}.json").read_text(encoding="utf-8"))


def broken(then, now):
    """Return a line for each promise that is not kept."""
    assert then, "nothing is pinned"
    return [
        f"{key}: was {value!r}, is {now[key]!r}" if key in now else f"{key}: is gone"
        for key, value in then.items()
        if key not in now or not _is_kept(value, now[key])
    ]


def check(then, now):
    faults = broken(then, now)
    assert not faults, "\n".join(["docs/stability.md promises these:", *faults])


def _is_kept(then, now):
    if isinstance(then, list):
        return set(now) <= set(then)
    if isinstance(then, dict):
        (low, high), (new_low, new_high) = _limits(then), _limits(now)
        return new_low <= low and high <= new_high
    return then is None or then == now


def _limits(fact):
    low, high = fact["range"]
    return -math.inf if low is None else low, math.inf if high is None else high


def leaves(value, path=""):
    """The values in a JSON document, by their paths."""
    if not isinstance(value, dict | list):
        return {path: value}
    parts = value.items() if isinstance(value, dict) else enumerate(value)
    return {k: v for key, part in parts for k, v in leaves(part, f"{path}/{key}").items()}


def shape(documents, path):
    """The type under each key of some JSON documents. A key that is always null has none."""
    kinds = {dict: "object", list: "array", str: "string", bool: "boolean"}
    found = {kinds.get(type(value), "number") for value in documents if value is not None}
    facts = {path: " or ".join(sorted(found)) or None}
    objects = [value for value in documents if isinstance(value, dict)]
    for key in sorted({key for value in objects for key in value}):
        facts |= shape([value[key] for value in objects if key in value], f"{path}.{key}")
    if items := [item for value in documents if isinstance(value, list) for item in value]:
        facts |= shape(items, f"{path}[]")
    return facts
