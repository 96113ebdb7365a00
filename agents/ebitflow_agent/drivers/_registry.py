"""Finds drivers by their entry point."""

import functools
import unicodedata
from collections.abc import Iterable
from importlib.metadata import entry_points
from pathlib import Path

from ebitflow_agent.drivers._interface import Driver, DriverConfig
from ebitflow_api.errors import InputError


@functools.cache
def _find(name: str) -> type[Driver]:
    installed = entry_points(group="ebitflow.drivers")
    if name not in installed.names:
        raise InputError(f"no driver {name!r}; installed: {', '.join(sorted(installed.names))}")
    driver = installed[name].load()
    if not (isinstance(driver, type) and issubclass(driver, Driver)):
        raise InputError(f"driver {name!r}: {installed[name].value} is no subclass of Driver")
    return driver


def make_driver(name: str, node: str, options: Iterable[str], tls: Path | None) -> Driver:
    """`options` are written KEY=VALUE."""
    parsed = {}
    for option in options:
        key, equals, value = option.partition("=")
        if not key or not equals:
            raise InputError(f"the option {option!r} is not written KEY=VALUE")
        parsed[key] = value
    return _find(name)(DriverConfig(unicodedata.normalize("NFC", node), parsed, tls))
