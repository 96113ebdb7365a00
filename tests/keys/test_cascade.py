import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ebitflow import InputError
from ebitflow.keys.cascade import Question, Reference
from key_services import reconcile


@pytest.mark.parametrize("rate", [0.02, 0.035, 0.05, 0.065, 0.08])
def test_it_discloses_little_more_than_the_shannon_limit(rate):
    left, crossed = reconcile(30_000, round(30_000 * rate), 1)
    limit = -30_000 * (rate * math.log2(rate) + (1 - rate) * math.log2(1 - rate))
    assert left == 0
    assert limit < crossed <= 1.2 * limit


@settings(max_examples=40)
@given(st.integers(1, 3000), st.floats(0, 0.5), st.integers(0, 99))
def test_it_corrects_any_length_at_any_error_rate(count, rate, seed):
    assert reconcile(count, int(count * rate), seed)[0] == 0


@pytest.mark.parametrize(("number", "cut"), [(0, 9), (0, -1), (-1, 1), (32, 1)])
def test_a_question_outside_the_block_is_refused(number, cut):
    with pytest.raises(InputError, match="outside the block"):
        Reference(np.ones(8, np.uint8), b"").answer(Question(number, np.array([cut])))
