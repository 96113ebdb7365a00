"""Finds drivers by their entry point."""

from importlib.metadata import entry_points

from ebitflow_agent.drivers._interface import Driver
from ebitflow_api.errors import InputError


def find_driver(name: str) -> type[Driver]:
    installed = entry_points(group="ebitflow.drivers")
    if name not in installed.names:
        raise InputError(f"no driver {name!r}; installed: {', '.join(sorted(installed.names))}")
    driver = installed[name].load()
    if not (isinstance(driver, type) and issubclass(driver, Driver)):
        raise InputError(f"driver {name!r}: {installed[name].value} is no subclass of Driver")
    return driver
