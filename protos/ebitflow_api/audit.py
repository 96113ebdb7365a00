"""Turns counts of true errors into delivered figures. No planner formula is involved."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Delivered:
    pairs: int
    fidelity: float | None
    bits: float


def delivered(tallies: Iterable[Sequence[int]]) -> Delivered:
    """Sum up tallies of the errors I, X, Y and Z, one for each protocol."""
    pairs = clean = 0
    bits = 0.0
    for counts in tallies:
        total = sum(counts)
        if not total:
            continue
        seen = [count for count in counts if count]
        entropy = sum(count * math.log2(total / count) for count in seen)
        # A sample's entropy is too low on average, which would flatter us: Miller-Madow mends it.
        entropy += (len(seen) - 1) / (2 * math.log(2))
        pairs += total
        clean += counts[0]
        bits += max(0.0, total - entropy)
    return Delivered(pairs, clean / pairs if pairs else None, bits)
