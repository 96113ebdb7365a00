"""The networks that the topohub package ships."""

from pathlib import Path

import topohub

from ebitflow.topology.draft import Draft, DraftLink, DraftNode, UniqueNames
from ebitflow_api.errors import unknown

PREFIX = "topohub:"


def hub_names() -> list[str]:
    data = Path(topohub.__file__).parent / "data"
    return sorted(p.relative_to(data).with_suffix("").as_posix() for p in data.rglob("*.json"))


def read_hub(source: str) -> Draft:
    key = source.removeprefix(PREFIX)
    if key not in (known := hub_names()):
        raise unknown("TopoHub network", key, known)
    graph, draft, unique = topohub.get(key), Draft(source), UniqueNames()
    names = {n["id"]: unique.take(str(n.get("name") or n["id"])) for n in graph["nodes"]}
    draft.nodes = [DraftNode(names[n["id"]], tuple(n["pos"])) for n in graph["nodes"]]
    for edge in graph["edges"]:
        a, b = names[edge["source"]], names[edge["target"]]
        draft.links.append(DraftLink(source, a, b, {"length_km": edge["dist"]}))
    return draft
