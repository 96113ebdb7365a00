import numpy as np
import pytest

from ebitflow import ServiceError
from ebitflow.keyrate.bound import key_length
from ebitflow.keys import cascade
from ebitflow.keys.distillation import Distillation, Measured
from ebitflow.research.bench.key_plans import OtherEnd
from key_services import draw_pairs


def block(x_errors, z_errors, count=40_000, bias=0.7):
    ends = draw_pairs(np.random.default_rng(1), count, bias, x_errors, z_errors)
    return [Measured(b"ids", *end) for end in ends]


async def refusal(ours, other):
    with pytest.raises(ServiceError) as raised:
        await Distillation("b", other, 1e-10).run(ours)
    assert other.key is None
    return str(raised.value)


@pytest.mark.parametrize(("x_errors", "z_errors"), [(0, 0), (0.03, 0.03), (0.01, 0.08), (0.06, 0)])
async def test_both_ends_get_one_key_as_long_as_the_true_errors_allow(x_errors, z_errors):
    ours, theirs = block(x_errors, z_errors)
    distillation = Distillation("b", other := OtherEnd(theirs), 1e-10)
    key = await distillation.run(ours)
    differ = ours.outcomes != theirs.outcomes
    in_z, in_x = (differ[(ours.in_z == z) & (theirs.in_z == z)] for z in (1, 0))
    assert key == other.key
    assert len(key) == key_length(len(in_z), len(in_x), int(in_x.sum()), other.parities, 1e-10) // 8
    report = distillation.report
    assert (report.x_error_rate, report.z_error_rate) == (in_x.mean(), in_z.mean())
    assert (report.disclosed_bits, report.key_bits) == (other.parities, 8 * len(key))
    assert np.unpackbits(np.frombuffer(key, np.uint8)).mean() == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(
    ("x_errors", "z_errors"),
    [(0.25, 0.25), (0.5, 0), (0, 0.5), (0.11, 0.11), (1, 0)],
    ids=["resent in either basis", "resent in Z", "resent in X", "at the limit", "opposite"],
)
async def test_too_many_errors_give_no_key(x_errors, z_errors):
    ours, theirs = block(x_errors, z_errors)
    assert "too many errors" in await refusal(ours, OtherEnd(theirs))


async def test_errors_that_reconciliation_misses_fail_the_check(monkeypatch):
    ours, theirs = block(0, 0)
    ours.outcomes[np.flatnonzero(ours.in_z & theirs.in_z)[-1]] ^= 1
    monkeypatch.setattr(cascade, "_CLEAN_PASSES", 0)
    assert "the check failed" in await refusal(ours, OtherEnd(theirs))


async def test_the_follower_holds_the_key_to_its_own_bound():
    ours, theirs = block(0.01, 0.01)
    assert "the bound allows only" in await refusal(ours, OtherEnd(theirs, epsilon=1e-20))


async def test_different_pairs_are_noticed_before_anything_is_disclosed():
    ours, theirs = block(0, 0)
    other = OtherEnd(Measured(b"other ids", theirs.in_z, theirs.outcomes))
    assert "different pairs" in await refusal(ours, other)


async def test_pairs_all_measured_in_one_basis_give_no_key():
    ours, theirs = block(0, 0, bias=1)
    assert "never both chose X" in await refusal(ours, OtherEnd(theirs))
