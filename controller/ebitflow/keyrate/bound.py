"""How much secret key a block holds.

The bound is Theorem 2 of Tomamichel, Lim, Gisin and Renner, "Tight finite-key analysis for
quantum cryptography" (2012), for ideal measurements (q = 1), with the exact hypergeometric tail in
place of Serfling's inequality. Our key basis is Z and our test basis X, which the paper names the
other way round. Half of `epsilon` goes to secrecy and half to correctness.
"""

import bisect
import functools
import math

_ROUNDING = 1e-5
"""More than floats lose on a logarithm or a length here. It is always counted against the key."""


def entropy(error_rate: float) -> float:
    """The binary entropy, held at 1 beyond one half as in the paper."""
    if error_rate <= 0:
        return 0.0
    p = min(error_rate, 0.5)
    return -p * math.log2(p) - (1 - p) * math.log2(1 - p)


def check_bits(epsilon: float) -> int:
    """The length of the hash that shows both keys to be equal. `key_length` allows for it."""
    return math.ceil(math.log2(2 / epsilon))


def margin_bits(epsilon: float) -> float:
    """What the check and the hashing take from any key."""
    secrecy = correctness = epsilon / 2
    return math.log2(2 / (secrecy**2 * correctness))


def log_tolerated_chance(epsilon: float) -> float:
    """Of a test that understates the raw key's errors."""
    return 2 * math.log(epsilon / 2 / 4)


def _log_choose(n: float, k: float) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)


def log_chance(n: float, k: float, x: float, errors: float) -> float:
    """That exactly x of so many errors fall among k of n + k places."""
    return _log_choose(k, x) + _log_choose(n, errors - x) - _log_choose(n + k, errors)


def one_fewer(n: float, k: float, x: float, errors: float) -> float:
    """The chance of x - 1 over that of x. It falls as x does."""
    return x * (n - errors + x) / ((k - x + 1) * (errors - x + 1))


def _log_tail(n: int, k: int, x: int, errors: int) -> float:
    """The chance of x or fewer, rounded up."""
    total = term = 1.0
    for fewer in range(x, 0, -1):
        term *= (ratio := one_fewer(n, k, fewer, errors))
        if ratio < 1 and (rest := term / (1 - ratio)) < 1e-12:
            total += rest
            break
        total += term
    return log_chance(n, k, x, errors) + math.log(total) + _ROUNDING


@functools.lru_cache(maxsize=16)
def most_errors(raw_bits: int, test_bits: int, test_errors: int, epsilon: float) -> int:
    """The most X errors in raw and test bits together that the test does not rule out."""
    n, k, x, tolerated = raw_bits, test_bits, test_errors, log_tolerated_chance(epsilon)
    counts = range(x + x * n // k, x + n + 1)
    first_ruled_out = bisect.bisect_left(
        counts, True, lo=1, key=lambda errors: _log_tail(n, k, x, errors) <= tolerated
    )
    return counts[first_ruled_out - 1]


def key_length(
    raw_bits: int, test_bits: int, test_errors: int, disclosed_bits: float, epsilon: float
) -> int:
    """In bits, and 0 if the block holds none."""
    if not raw_bits or test_errors >= test_bits:
        return 0
    raw_errors = most_errors(raw_bits, test_bits, test_errors, epsilon) - test_errors
    unknown_bits = raw_bits * (1 - entropy(raw_errors / raw_bits))
    return max(0, math.floor(unknown_bits - disclosed_bits - margin_bits(epsilon) - _ROUNDING))


def serfling_length(
    raw_bits: int, test_bits: int, test_errors: int, disclosed_bits: float, epsilon: float
) -> int:
    """The length by the theorem as printed, which is all that a follower of revision 1 accepts."""
    n, k = raw_bits, test_bits
    if not n or not k:
        return 0
    mu = math.sqrt((n + k) / (n * k) * (k + 1) / k * math.log(4 / (epsilon / 2)))
    unknown_bits = n * (1 - entropy(test_errors / k + mu))
    return max(0, math.floor(unknown_bits - disclosed_bits - margin_bits(epsilon) - _ROUNDING))
