"""Flattens tables for the wire, and back."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any, TypeVar

_Value = TypeVar("_Value")


def flatten(rows: Iterable[tuple[_Value, ...]]) -> list[_Value]:
    return list(chain.from_iterable(rows))


def unflatten(values: Sequence[object], width: int) -> list[Any]:
    """Return tuples of `width` values. Raises ValueError if the last row is short."""
    # Slicing a repeated field is faster than iterating over it.
    return list(zip(*[iter(values[:])] * width, strict=True))
