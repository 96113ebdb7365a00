"""The controller's settings: from a file, then the environment, then flags."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ebitflow.physics.profiles import PROFILES
from ebitflow.physics.states import STATE_MODELS
from ebitflow.planner.model.goal import POLICIES, Policy, Search
from ebitflow.planner.schedules.probes import USUAL_PROBE_SHARE
from ebitflow.planner.strategies import LIVE_STRATEGIES, SEARCH_FIGURES, make_search
from ebitflow.reading import fields
from ebitflow.reading.documents import parse_document
from ebitflow.reading.fields import Range, fault
from ebitflow.reading.text import read_text
from ebitflow.topology.readers.columns import parse_columns
from ebitflow_api.errors import InputError, unknown
from ebitflow_api.service import address as addresses
from ebitflow_api.service.identity import Credentials

FORMAT_VERSION = 1
_PREFIX = "EBITFLOW_"
_CLIENTS_VARIABLES = ("EBITFLOW_CONTROLLER",)


@dataclass(frozen=True)
class Config:
    """docs/commands.md explains each."""

    topology: str
    search: Search
    profile: str | None = None
    default_length_km: float | None = None
    column: tuple[str, ...] = ()
    listen: str = addresses.CONTROLLER
    http: str | None = "127.0.0.1:7412"
    broker: str = addresses.BROKER
    store: Path | None = None
    tls: Credentials | None = None
    insecure: bool = False
    policy: Policy = "proportional"
    workers: int = 1
    dask_scheduler: str | None = None
    outer_period_s: float = 10.0
    inner_period_s: float = 0.01
    solve_timeout_s: float = 1.0
    ack_timeout_s: float = 2.0
    probe_share: float = USUAL_PROBE_SHARE
    max_open_requests: int = 2000
    max_calls_per_s: float = 2000.0


_Reader = Callable[[object, str, str], Any]


def _text(value: object, key: str, place: str) -> str:
    if not isinstance(value, str | Path) or not str(value).strip():
        raise fault(place, f"{key} is {fields.shown(value)}; write text")
    return str(value).strip()


def _address(value: object, key: str, place: str) -> str:
    try:
        return addresses.join(*addresses.split(_text(value, key, "")))
    except InputError as error:
        raise fault(place, f"{key}: {error}") from None


def _number(allowed: Range) -> _Reader:
    kind = int if allowed.whole else float
    return lambda value, key, place: kind(fields.number(value, key, allowed, place))


def _choice(choices: tuple[str, ...]) -> _Reader:
    return lambda value, key, place: fields.choice(value, key, choices, place)


def _switch(value: object, key: str, place: str) -> bool:
    words = ("true", "false", "yes", "no", "1", "0")
    return fields.choice(str(value), key, words, place) in words[::2]


def _columns(value: object, key: str, place: str) -> tuple[str, ...]:
    """A list of MEANING=NAME, or one text with commas between them."""
    given = value.split(",") if isinstance(value, str) else fields.sequence(value, key, place)
    pairs = tuple(_text(pair, key, place) for pair in given)
    parse_columns(pairs, f"{place}, {key}" if place else key)
    return pairs


_SEARCH: dict[str, _Reader] = {
    "strategy": _choice(LIVE_STRATEGIES),
    "state_model": _choice(STATE_MODELS),
    **{key: _number(allowed) for key, allowed in SEARCH_FIGURES.items() if key != "fidelity_floor"},
}
_READERS: dict[str, _Reader] = {
    "topology": _text,
    "profile": _choice(PROFILES),
    "default_length_km": _number(Range(0, 1e6)),
    "column": _columns,
    "listen": _address,
    "http": lambda value, key, place: None if value == "off" else _address(value, key, place),
    "broker": _address,
    "store": _text,
    "tls": _text,
    "insecure": _switch,
    "policy": _choice(POLICIES),
    "workers": _number(Range(1, 256, whole=True)),
    "dask_scheduler": _text,
    "outer_period_s": _number(Range(0.1, 86_400)),
    "inner_period_s": _number(Range(0, 1)),
    "solve_timeout_s": _number(Range(0.001, 60)),
    "ack_timeout_s": _number(Range(0.05, 60)),
    "probe_share": _number(Range(0.001, 0.5)),
    "max_open_requests": _number(Range(1, 1e6, whole=True)),
    "max_calls_per_s": _number(Range(1, 1e9)),
    **_SEARCH,
}


def _read_file(path: Path) -> dict[str, Any]:
    place = str(path)
    document = parse_document(read_text(path).content, place, is_json=path.suffix == ".json")
    fields.check_version(fields.mapping(document, place), FORMAT_VERSION, place)
    settings = {
        key: _READERS[key](value, key, place)
        for key, value in fields.mapping(document, place, ["version", *_READERS]).items()
        if key != "version" and not fields.is_absent(value)
    }
    for key in ("topology", "store", "tls"):
        if key in settings and not settings[key].startswith("topohub:"):
            settings[key] = str(path.parent / settings[key])
    return settings


def load_config(
    path: Path | None, flags: Mapping[str, object], environment: Mapping[str, str] = os.environ
) -> Config:
    """A flag that is None was not given. Paths in the file are relative to it."""
    settings = _read_file(path) if path else {}
    variables = {_PREFIX + key.upper(): key for key in _READERS}
    for name, value in environment.items():
        if name in variables and value:
            settings[variables[name]] = _READERS[variables[name]](value, name, "environment")
        elif name.startswith(_PREFIX) and name not in (*variables, *_CLIENTS_VARIABLES):
            raise InputError(str(unknown("variable", name, variables, "environment")))
    for key, flag in flags.items():
        if flag is not None:
            settings[key] = _READERS[key](flag, "--" + key.replace("_", "-"), "")
    if "topology" not in settings:
        raise InputError("no topology; give one as an argument, or in the config file")
    if "store" in settings:
        settings["store"] = Path(settings["store"])
    if "tls" in settings:
        settings["tls"] = Credentials(Path(settings["tls"]))
    search = make_search(**{key: settings.pop(key) for key in _SEARCH if key in settings})
    config = Config(search=search, **settings)
    for address in filter(None, (config.listen, config.http)):
        addresses.require_protected(address, tls=config.tls is not None, insecure=config.insecure)
    return config
