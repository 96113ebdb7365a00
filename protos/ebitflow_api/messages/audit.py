"""Turns counts of true errors into delivered figures. No planner formula is involved."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

_Key = TypeVar("_Key")


@dataclass(frozen=True)
class Delivered:
    pairs: int
    fidelity: float | None
    bits: float


def delivered(tallies: Iterable[Sequence[float]]) -> Delivered:
    """Sum up tallies of the errors I, X, Y and Z, one for each protocol or grade.

    They are counts, or sums of probabilities from a physical layer that knows those.
    """
    pairs = clean = bits = 0.0
    for counts in tallies:
        total = sum(counts)
        if not total:
            continue
        seen = [count for count in counts if count > 0]
        entropy = sum(count * math.log2(total / count) for count in seen)
        # A sample's entropy is too low on average, which would flatter us: Miller-Madow mends it.
        if all(count % 1 == 0 for count in seen):
            entropy += (len(seen) - 1) / (2 * math.log(2))
        pairs += total
        clean += counts[0]
        bits += max(0.0, total - entropy)
    return Delivered(round(pairs), clean / pairs if pairs else None, bits)


def bits_error(blocks: Sequence[Mapping[_Key, Sequence[float]]]) -> float:
    """The standard error of the bits in equally long blocks of time, taken together.

    It is the jackknife's, so it covers chance in the rate and in the errors alike.
    """
    if len(blocks) < 2:
        return 0.0
    totals: dict[_Key, list[float]] = {}
    for key, counts in (entry for block in blocks for entry in block.items()):
        totals[key] = [a + b for a, b in zip(totals.get(key, [0.0] * 4), counts, strict=True)]

    def bits_without(block: Mapping[_Key, Sequence[float]]) -> float:
        return delivered(
            [a - b for a, b in zip(counts, block.get(key, [0.0] * 4), strict=True)]
            for key, counts in totals.items()
        ).bits

    count, bits = len(blocks), [bits_without(block) for block in blocks]
    mean = sum(bits) / count
    return math.sqrt(sum((each - mean) ** 2 for each in bits) * count / (count - 1))
