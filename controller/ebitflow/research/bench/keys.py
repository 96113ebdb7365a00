"""The key service's benchmarks. All but reconciliation use pairs that real agents delivered."""

import asyncio
import re
import statistics
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from ebitflow.demo.cluster import Cluster
from ebitflow.demo.keys import KeyOptions, KeyServices
from ebitflow.demo.processes import Child
from ebitflow.keyrate.blocks import AUTO
from ebitflow.keyrate.bound import entropy
from ebitflow.keys import cascade
from ebitflow.keys.config import KEY_BITS, Settings
from ebitflow.keys.messages import BlockReport
from ebitflow.research.bench.figure import Figure
from ebitflow.research.bench.key_plans import LAB
from ebitflow.topology.load import load_topology
from ebitflow_agent.testbed.remote import RemoteTestbed
from ebitflow_api.errors import ServiceError

_CHAIN = {"links": [{"a": a, "b": b, "rate_hz": 4000} for a, b in ("AB", "BC")]}
_RAW_BITS = 50_000
"""About the raw key of a block of 100,000 pairs."""
_TRIALS = 20


def _disclosed_over_limit(error_rate: float, seed: int) -> float:
    rng = np.random.default_rng(seed)
    theirs = rng.integers(0, 2, _RAW_BITS, np.uint8)
    ours = theirs.copy()
    ours[rng.choice(_RAW_BITS, round(error_rate * _RAW_BITS), replace=False)] ^= 1
    reference = cascade.Reference(theirs, shuffle_seed := rng.bytes(16))
    steps = cascade.correct(ours, shuffle_seed)
    with suppress(StopIteration):
        question = next(steps)
        while True:
            question = steps.send(reference.answer(question))
    if not np.array_equal(ours, theirs):
        raise ServiceError("INTERNAL", f"reconciliation left errors, with seed {seed}")
    return reference.disclosed_bits / (_RAW_BITS * entropy(error_rate))


def reconciliation() -> Iterator[Figure]:
    for percent in range(2, 9):
        worst = max(_disclosed_over_limit(percent / 100, seed) for seed in range(_TRIALS))
        name = f"disclosed over the Shannon limit, {percent} % errors, worst of {_TRIALS}"
        yield Figure(name, worst, "x", 1.2)


def _peak_mb(child: Child) -> float | None:
    """Only Linux keeps a running process's peak."""
    with suppress(OSError):
        status = Path(f"/proc/{child.process.pid}/status").read_text()
        if found := re.search(r"VmHWM:\s*(\d+) kB", status):
            return int(found[1]) * 1024 / 1e6
    return None


def _blocks(keys: KeyServices) -> Iterator[BlockReport]:
    seen = set()
    for status in keys.watch("A", "C"):
        if (block := status.last_block) and block.block not in seen:
            seen.add(block.block)
            yield block


def _key_yield(block_pairs: int, count: int, at_least: float) -> Iterator[Figure]:
    started_s = time.monotonic()
    with tempfile.TemporaryDirectory() as folder, Cluster(load_topology(_CHAIN)) as cluster:
        options = KeyOptions(Path(folder), Settings(block_pairs))
        keys = KeyServices(cluster, [("A", "C")], options)
        keys.start()
        coming = _blocks(keys)
        blocks = [next(coming)]
        first_s = time.monotonic() - started_s
        blocks += [next(coming) for _ in range(count - 1)]
        peaks_mb = [peak for node in "AC" if (peak := _peak_mb(keys.child(node)))]
    yields = [block.key_bits / block_pairs for block in blocks]
    name = f"key from {count} blocks of {block_pairs:,} pairs, three nodes, mean"
    yield Figure(name, statistics.mean(yields), "bit/pair", at_least=at_least)
    yield Figure("  its standard error", statistics.stdev(yields) / count**0.5, "bit/pair")
    for basis, rates in (
        ("X", [block.x_error_rate for block in blocks]),
        ("Z", [block.z_error_rate for block in blocks]),
    ):
        measured = [100 * rate for rate in rates if rate is not None]
        yield Figure(f"  errors in {basis}", statistics.mean(measured) if measured else None, "%")
    first_limit_s = 120 if block_pairs == Settings.block_pairs else None
    yield Figure("  from starting the network to the first block", first_s, "s", first_limit_s)
    times_s = [block.processing_s for block in blocks if block.processing_s]
    yield Figure("  from the last pair to the key, worst", max(times_s, default=None), "s", 20)
    yield Figure("  larger key service, peak memory", max(peaks_mb, default=None), "MB", 500)


async def _device_time_s(cluster: Cluster) -> float:
    async with RemoteTestbed(cluster.address("testbed")) as testbed:
        return (await testbed.read()).time_s


def first_key() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder, Cluster(load_topology(LAB)) as cluster:
        keys = KeyServices(cluster, [("Alice", "Bob")], KeyOptions(Path(folder), Settings(AUTO)))
        started_s = asyncio.run(_device_time_s(cluster))
        keys.start()
        blocks = (status.last_block for status in keys.watch("Alice", "Bob"))
        block = next(block for block in blocks if block and block.key_bits >= KEY_BITS)
        seconds = asyncio.run(_device_time_s(cluster)) - started_s
    yield Figure("the walk-through's lab, auto: device time until the first key", seconds, "s", 600)
    yield Figure("  its block", block.pairs, "pairs")
    yield Figure("  its key", block.key_bits, "bits")


def small_blocks() -> Iterator[Figure]:
    return _key_yield(100_000, 8, 0.16)


def large_blocks() -> Iterator[Figure]:
    return _key_yield(1_000_000, 3, 0.255)
