"""What a block should yield. It guides plans and requests, and never sets a key's length."""

import bisect
import functools
import math
from typing import NamedTuple

from ebitflow.keyrate import bound

_OVER_SHANNON = 1.055
"""What Cascade discloses over the limit where errors are many."""
_BIASES = [percent / 100 for percent in range(50, 99)]
_BIASES_WHEN_SMALL = (0.6, 0.63, 0.66, 0.7)
_BAD_LUCK = 2.0
"""In standard deviations of the test's errors. One block in about 40 is worse."""
LEAST_BITS = 8
"""Keys are whole bytes."""
MAX_BLOCK_PAIRS = 10_000_000
_SIZES = sorted({int(float(f"{1000 * 1.005**step:.3g}")) for step in range(1847)} | {10_000_000})
"""Round numbers from 1,000 up."""


class ErrorRates(NamedTuple):
    """How often the outcomes differ where both ends measure in that basis."""

    x: float
    z: float


NO_ERRORS = ErrorRates(0.0, 0.0)


class Forecast(NamedTuple):
    bits: float
    bias: float


def expected_parities(raw_bits: float, error_rate: float) -> float:
    """What Cascade discloses: its first pass, the search for each error, and the last passes."""
    longest: int = 2 ** math.floor(math.log2(max(1, raw_bits / 16)))
    segment = max(1, min(longest / 16, 0.7 / max(error_rate, 1e-9)))
    each_error = math.log2(segment) + 0.5 * (segment > 1)
    few_errors = raw_bits * (1 / segment + error_rate * each_error)
    many_errors = _OVER_SHANNON * raw_bits * bound.entropy(error_rate)
    return max(few_errors, many_errors) + (5 + (error_rate > 0)) * raw_bits / longest


def _most_raw_errors(n: float, k: float, x: float, epsilon: float) -> float:
    """The bound's count, smooth in its arguments and quick, with the tail as a geometric series."""
    tolerated = bound.log_tolerated_chance(epsilon)

    def excess(errors: float) -> float:
        ratio = bound.one_fewer(n, k, x, x + errors)
        return bound.log_chance(n, k, x, x + errors) - math.log1p(-ratio) - tolerated

    errors = n / 2
    if x >= k / 2 or excess(errors) >= 0:
        return errors
    # The excess is concave, so Newton's steps come down to its root without passing it.
    for _ in range(30):
        here = excess(errors)
        errors -= (step := here / (excess(errors + 1) - here))
        if step < 1e-3 * errors:
            break
    return errors


def expected_bits(
    pairs: int, bias: float, errors: ErrorRates, epsilon: float, bad_luck: float = 0.0
) -> float:
    """Below zero if there is no key."""
    n, k = pairs * bias**2, pairs * (1 - bias) ** 2
    if min(n, k) < 4:
        return -pairs
    x = k * errors.x + bad_luck * math.sqrt(k * errors.x)
    unknown_bits = n * (1 - bound.entropy(_most_raw_errors(n, k, x, epsilon) / n))
    # Cascade discloses more just under a power of two, where chance may put the raw key.
    fewer = n - 2 * math.sqrt(n)
    parities = max(expected_parities(n, errors.z), expected_parities(fewer, errors.z))
    return unknown_bits - parities - bound.margin_bits(epsilon)


@functools.lru_cache(maxsize=1024)
def forecast(pairs: int, errors: ErrorRates, epsilon: float) -> Forecast:
    """At the best bias."""
    best = max(Forecast(expected_bits(pairs, bias, errors, epsilon), bias) for bias in _BIASES)
    return best if best.bits >= LEAST_BITS else Forecast(0.0, 0.5)


@functools.lru_cache(maxsize=1024)
def smallest_block(errors: ErrorRates, epsilon: float, bits: int) -> int | None:
    """The pairs that give so many bits even with bad luck, or None if no block does."""

    def is_enough(pairs: int) -> bool:
        return any(
            expected_bits(pairs, bias, errors, epsilon, _BAD_LUCK) >= bits
            for bias in _BIASES_WHEN_SMALL
        )

    if not is_enough(MAX_BLOCK_PAIRS):
        return None
    return _SIZES[bisect.bisect_left(_SIZES, True, key=is_enough)]
