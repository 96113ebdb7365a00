"""The errors that users are meant to see."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the place and the cause, and commands exit 2 on it."""


class NotFoundError(InputError):
    """A name or id that stands for nothing."""


class ServiceError(Exception):
    """A service refused a valid call, or could not be reached. Commands exit 1 on it."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        """The gRPC status by name, such as "UNAVAILABLE"."""

    def __str__(self) -> str:
        return str(self.args[1])


def unknown(kind: str, name: str, known: Iterable[str], place: str = "") -> NotFoundError:
    """The error for an unknown name, with the nearest known one."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name[:200].casefold(), by_folded, n=1, cutoff=0.4)
    message = f"{place}: " * bool(place) + f"unknown {kind} {name[:200]!r}"
    if nearest:
        message += f"; did you mean {by_folded[nearest[0]]!r}?"
    elif by_folded:
        some = list(by_folded.values())
        message += f"; there are {', '.join(map(repr, some[:8]))}" + ", ..." * (len(some) > 8)
    return NotFoundError(message)
