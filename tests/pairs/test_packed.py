import random
import tracemalloc

import pytest

from ebitflow_agent.executor.delivery.account import LocalPair
from ebitflow_agent.runtime.packed import PackedPairs


@pytest.mark.parametrize("seed", range(5))
def test_packed_pairs_read_as_a_plain_list_would(seed):
    rng, plain, first = random.Random(seed), [None] * 7, 7
    packed = PackedPairs(first)
    for _ in range(100):
        for _ in range(rng.choice([0, 1, 3, 250, 600])):
            row = (rng.getrandbits(62), rng.random(), len(plain), rng.random(), len(plain) % 3, 1)
            packed.extend([LocalPair(row[0], row[1], 0.5, *row[2:])])
            plain.append(row)
        if rng.random() < 0.3:
            packed.close_block()
        if rng.random() < 0.3:
            packed.keep_last(count := rng.choice([0, 1, 249, 250, 2000]))
            first = max(first, len(plain) - count)
        assert (packed.first, packed.end) == (first, len(plain))
        for start in (first, rng.randint(first, len(plain)), len(plain)):
            most = rng.choice([1, 250, 1000])
            assert list(packed.rows(start, most)) == plain[start : start + most]


def test_pairs_take_under_half_their_plain_size_and_forgotten_ones_take_none():
    rng = random.Random(1)
    halves = [
        LocalPair(2**60 + n, 0.93, 0.5, 2**41 + 12 * n, 1.8e9 + (n + rng.random()) / 300)
        for n in range(10_000)
    ]
    tracemalloc.start()
    try:
        (packed := PackedPairs(0)).extend(halves)
        full = tracemalloc.get_traced_memory()[0]
        packed.keep_last(0)
        emptied = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert full < 17 * len(halves)
    assert emptied < full / 20
