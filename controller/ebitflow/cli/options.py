"""The arguments and options that several commands take."""

import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, BadParameter, Option

from ebitflow_api.errors import InputError

if TYPE_CHECKING:
    from ebitflow.topology.model import Topology
    from ebitflow_api.service.identity import Credentials

TOPOLOGY_HELP = "A file, or topohub:NAME such as topohub:topozoo/Surfnet."

TopologySource = Annotated[str, Argument(metavar="TOPOLOGY", help=TOPOLOGY_HELP)]
Source = Annotated[str, Argument(metavar="SOURCE", help="One user's node.")]
Destination = Annotated[str, Argument(metavar="DESTINATION", help="The other user's node.")]
Profile = Annotated[
    str | None, Option(help="How lengths become rates: fiber (default), paper or paper-pmd.")
]
DefaultLength = Annotated[
    float | None, Option(help="The length of links whose own is unknown; else they are left out.")
]
Columns = Annotated[
    list[str] | None,
    Option(
        "--column",
        metavar="MEANING=NAME",
        help="What a column or attribute holds, such as length_m=weight. May be repeated.",
    ),
]
StateModel = Annotated[
    str | None,
    Option(help="werner or bell-diagonal. The default is bell-diagonal for optimal, else werner."),
]
LiveStrategy = Annotated[str | None, Option(help="optimal (default) or code.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Controller = Annotated[
    str, Option(envvar="EBITFLOW_CONTROLLER", metavar="HOST:PORT", help="The controller.")
]
Tls = Annotated[
    Path | None,
    Option(envvar="EBITFLOW_TLS", metavar="FOLDER", help="Our folder from `ebitflow certs`."),
]
Speed = Annotated[
    float | None,
    Option(
        help="Fix the testbed's time at this fraction of real time. "
        "By default it is real time, slowed only as far as the agents need."
    ),
]
Driver = Annotated[str, Option(help="An installed driver's name.")]
DriverOptions = Annotated[list[str] | None, Option(metavar="KEY=VALUE", help="For the driver.")]
Insecure = Annotated[bool, Option("--insecure", help="Listen beyond loopback without TLS.")]
Listen = Annotated[str, Option(metavar="HOST:PORT", help="Port 0 picks a free one.")]
Unit = Annotated[
    str | None, Option(help="What to get the most of: private bits (default), pairs or key.")
]


def _block_pairs(text: str) -> int:
    from ebitflow.keyrate.blocks import AUTO

    if text == "auto":
        return AUTO
    with suppress(ValueError):
        if (pairs := int(text)) != AUTO:
            return pairs
    raise BadParameter("write a number of pairs, such as 100000, or auto")


BlockPairs = Annotated[
    int | None,
    Option(
        parser=_block_pairs,
        metavar="N|auto",
        help="Pairs in a block of key: by default 100000, and auto in the demo. More give more key "
        "each, and auto starts with the fewest that give a key.",
    ),
]


def unit_of(unit: str | None, pairs: bool) -> str:
    """`--pairs` is short for `--unit pairs`."""
    if pairs and unit not in (None, "pairs"):
        raise InputError(f"--pairs contradicts --unit {unit}; give one of them")
    return "pairs" if pairs else unit or "bits"


def warn(text: str) -> None:
    print(f"warning: {text}", file=sys.stderr)


def load(
    source: str,
    profile: str | None,
    default_length_km: float | None,
    columns: Iterable[str] | None = None,
    encoding: str | None = None,
) -> "Topology":
    from ebitflow.topology.load import load_topology
    from ebitflow.topology.readers.columns import parse_columns

    topology = load_topology(
        source,
        profile=profile,
        default_length_km=default_length_km,
        encoding=encoding,
        columns=parse_columns(columns or ()),
    )
    for warning in topology.warnings:
        warn(warning)
    return topology


def credentials(folder: Path | None) -> "Credentials | None":
    from ebitflow_api.service.identity import Credentials

    return Credentials(folder) if folder else None
