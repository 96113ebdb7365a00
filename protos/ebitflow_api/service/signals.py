"""Signals while a service loads. This imports nothing slow, so that it can come first."""

import os
import signal

_hangups: list[int] = []


def guard_start() -> None:
    """Outside `process.serve` nothing is open, so a request to stop is met at once."""
    signal.signal(signal.SIGHUP, lambda number, frame: _hangups.append(number))
    for stop in (signal.SIGTERM, signal.SIGINT):
        signal.signal(stop, lambda number, frame: os._exit(0))


def missed_hangup() -> bool:
    """Whether SIGHUP came since `guard_start`."""
    return bool(_hangups)
