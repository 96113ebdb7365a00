"""Brings a job's result or its error back from another process."""

import pickle
import traceback
from collections.abc import Callable
from typing import TypeVar

_Result = TypeVar("_Result")


def outcome_of(job: Callable[[], _Result]) -> tuple[_Result | None, Exception | None]:
    """Pickling drops an error's traceback, so that travels as a note."""
    try:
        return job(), None
    except Exception as error:
        sendable = _sendable(error)
        sendable.add_note(f"In the worker:\n{traceback.format_exc()}")
        return None, sendable


def _sendable(error: Exception) -> Exception:
    try:
        copy: Exception = pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return copy
