"""Flattens tables of integers for the wire, and back."""

from collections.abc import Iterable
from itertools import chain
from typing import Any


def flatten(rows: Iterable[tuple[int, ...]]) -> list[int]:
    return list(chain.from_iterable(rows))


def unflatten(values: Iterable[int], width: int) -> list[Any]:
    """Return tuples of `width` values. Raises ValueError if the last row is short."""
    return list(zip(*[iter(values)] * width, strict=True))
