from fractions import Fraction
from math import comb

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ebitflow.keyrate.bound import check_bits, key_length, most_errors


# Each count of errors was checked in integer arithmetic.
@pytest.mark.parametrize(
    ("n", "k", "x", "parities", "errors", "length"),
    [
        (64_000, 4_000, 190, 18_400, 5_870, 17_830),
        (6_000, 500, 0, 0, 596, 3_095),
        (6_000, 500, 10, 900, 925, 1_299),
        (800_000, 12_000, 570, 235_000, 55_722, 275_331),
        (20_000, 2_500, 200, 8_700, 3_143, 0),
    ],
)
def test_the_length_is_that_of_the_exact_tail(n, k, x, parities, errors, length):
    assert most_errors(n, k, x, 1e-10) == errors
    assert key_length(n, k, x, parities, 1e-10) == length


@settings(max_examples=60)
@given(st.integers(1, 1500), st.integers(1, 300), st.floats(0, 1), st.sampled_from([3, 10, 30]))
def test_no_count_is_ruled_out_that_integer_arithmetic_allows(n, k, share, digits):
    x, tolerated = int(share * k), Fraction(1, 8 * 10**digits) ** 2

    def tail(errors):
        ways = sum(comb(k, seen) * comb(n, errors - seen) for seen in range(x + 1))
        return Fraction(ways, comb(n + k, errors))

    most = most_errors(n, k, x, 10.0**-digits)
    assert tail(most + 1) <= tolerated < tail(most) * 1.0001 if most < n + k else x == k


def test_long_blocks_approach_the_limit_of_bb84():
    # h(0.05) = 0.286397, and the limit is 1 - 2 h.
    n = 10**7
    assert 0.42 < key_length(n, n, n // 20, 0.286397 * n, 1e-10) / n < 0.427206
    assert key_length(n, n, 1_101_000, 0.5002 * n, 1e-10) == 0


@pytest.mark.parametrize(
    ("n", "k", "x"), [(0, 9, 0), (10**6, 0, 0), (10**6, 10**6, 990_000), (10**6, 9, 10)]
)
def test_no_key_without_a_sample_or_from_opposite_outcomes(n, k, x):
    assert key_length(n, k, x, 0, 1e-10) == 0


@given(st.integers(1, 10**7), st.integers(1, 10**6), st.floats(0, 1), st.integers(0, 10**6))
def test_more_errors_disclosure_or_caution_never_give_more_key(n, k, rate, disclosed):
    length = key_length(n, k, x := int(rate * k), disclosed, 1e-10)
    assert length <= max(0, n - disclosed - check_bits(1e-10))
    assert key_length(n, k, x + 1, disclosed, 1e-10) <= length
    assert key_length(n, k, x, disclosed + 1, 1e-10) == max(0, length - 1)
    assert key_length(n, k, x, disclosed, 1e-12) <= length


def test_the_check_misses_a_difference_less_often_than_half_of_epsilon():
    assert check_bits(1e-10) == 35  # 2^-35 = 2.9e-11, and 2^-34 = 5.8e-11
