"""The forecast, against real distillation of seeded outcomes."""

import re
from contextlib import suppress

import numpy as np
import pytest

from ebitflow import InputError, ServiceError
from ebitflow.keyrate.forecast import (
    NO_ERRORS,
    ErrorRates,
    expected_parities,
    forecast,
    smallest_block,
)
from ebitflow.keys.config import Settings
from ebitflow.keys.distillation import Distillation, Measured
from ebitflow.research.bench.key_plans import OtherEnd
from key_services import draw_pairs, reconcile


async def distilled_bits(pairs, errors, seed):
    bias = forecast(pairs, errors, 1e-10).bias
    ends = draw_pairs(np.random.default_rng(seed), pairs, bias, *errors)
    ours, theirs = (Measured(b"ids", *end) for end in ends)
    with suppress(ServiceError):
        return 8 * len(await Distillation("b", OtherEnd(theirs), 1e-10).run(ours))
    return 0


@pytest.mark.parametrize("count", [1000, 1100, 3000, 20_000])
@pytest.mark.parametrize("rate", [0, 0.005, 0.03, 0.07])
def test_it_counts_what_cascade_discloses(count, rate):
    crossed = np.mean([reconcile(count, round(count * rate), seed)[1] for seed in range(3)])
    assert expected_parities(count, rate) == pytest.approx(crossed, rel=0.1)


@pytest.mark.parametrize(
    ("pairs", "x", "z"), [(6000, 0, 0), (40_000, 0.01, 0.06), (40_000, 0.06, 0.01)]
)
async def test_it_is_near_the_mean_of_real_keys(pairs, x, z):
    errors = ErrorRates(x, z)
    mean = np.mean([await distilled_bits(pairs, errors, seed) for seed in range(8)])
    assert forecast(pairs, errors, 1e-10).bits == pytest.approx(mean, rel=0.08)


@pytest.mark.parametrize("rate", [0, 0.02, 0.05])
async def test_the_smallest_block_gives_its_key_and_half_of_it_gives_none(rate):
    pairs = smallest_block(errors := ErrorRates(rate, rate), 1e-10, 256)
    assert sum([await distilled_bits(pairs, errors, seed) >= 256 for seed in range(8)]) >= 7
    assert await distilled_bits(pairs // 2, errors, 0) == 0


def test_no_block_is_enough_beyond_the_limit_of_bb84():
    assert smallest_block(ErrorRates(0.11, 0.11), 1e-10, 8) is None


async def test_a_block_too_small_for_any_key_is_refused_with_one_that_does():
    with pytest.raises(InputError, match="--block-pairs is 2000, and so few give no key") as raised:
        Settings.from_options(2000)
    least = int(re.search(r"does has (\d+)", str(raised.value))[1])
    assert Settings.from_options(least).block_pairs == least
    assert any([await distilled_bits(least, NO_ERRORS, seed) for seed in range(3)])


def test_larger_blocks_need_a_smaller_share_for_testing():
    small, large = (forecast(pairs, ErrorRates(0.05, 0.05), 1e-10) for pairs in (10**5, 10**6))
    assert 0.5 < small.bias < large.bias < 1
    assert 0 < small.bits / 10**5 < large.bits / 10**6 < 0.427
