"""Picks the reader for a source."""

import os
from collections.abc import Mapping
from pathlib import Path

from ebitflow.physics.profiles import PROFILES
from ebitflow.reading import fields
from ebitflow.reading.documents import parse_document
from ebitflow.reading.text import read_text
from ebitflow.topology.draft import build
from ebitflow.topology.hub import PREFIX, read_hub
from ebitflow.topology.model import Topology
from ebitflow.topology.native import read_native


def load_topology(
    source: str | os.PathLike[str] | Mapping[str, object],
    *,
    profile: str | None = None,
    default_length_km: float | None = None,
) -> Topology:
    """Read a network from a file, from `topohub:NAME` or from a document in the native format."""
    if profile is not None:
        profile = fields.choice(profile, "profile", PROFILES)
    if isinstance(source, Mapping):
        draft = read_native(source, "topology")
    elif isinstance(source, str) and source.startswith(PREFIX):
        draft = read_hub(source)
    else:
        path = Path(source)
        document = parse_document(read_text(path), str(path), is_json=path.suffix == ".json")
        draft = read_native(document, str(path))
    return build(draft, profile, default_length_km)
