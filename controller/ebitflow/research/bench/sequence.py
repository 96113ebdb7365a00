"""Races SeQUeNCe's own manager on SeQUeNCe's hardware. As a program it prints every row as CSV."""

import csv
import sys
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from statistics import median
from typing import NamedTuple

from ebitflow.planner.model.steps import walk
from ebitflow.research.bench.figure import Figure
from ebitflow.research.bench.sequence_chains import CHAINS, Chain
from ebitflow.simulation.run import Measurement, Simulation, measurement_of, simulate
from ebitflow.simulation.sequence import require_sequence
from ebitflow.topology.load import load_topology
from ebitflow.topology.model import Topology
from ebitflow_api.errors import InputError

RAW_PAIRS = 4000
"""Roughly, for each side of a row."""
_BLOCKS = 20
_TRIAL_BLOCKS = 4
_WARM_UP_S = 0.02
_BUILTIN_LONGER = 5


class _ManagerRun(NamedTuple):
    got: Measurement
    fidelity: float
    raw_pair_s: float


@dataclass(frozen=True)
class Row:
    """Errors are one standard error, and times are CPU time. Our ends measure, unless "kept"."""

    manager_bps: float
    manager_bps_error: float
    manager_rate_hz: float
    manager_fidelity: float
    manager_requested_fidelity: float
    delivered_bps: float
    delivered_bps_error: float
    delivered_rate_hz: float
    delivered_fidelity: float
    planned_bps: float
    planned_rate_hz: float
    planned_fidelity: float
    purifies: bool
    kept_bps: float
    kept_bps_error: float
    kept_planned_bps: float
    builtin_bps: float
    builtin_bps_error: float
    manager_raw_pair_us: float
    sequence_raw_pair_us: float
    builtin_raw_pair_us: float
    seconds: float


def _best_of_manager(chain: Chain, seconds: float, seed: int) -> _ManagerRun:
    """The lowest request never purifies, and the highest purifies every raw pair."""
    from ebitflow.research.bench.sequence_manager import ManagedNetwork

    runs: list[_ManagerRun] = []
    trials = []
    for fidelity in (0.5, 0.82, 0.86, 0.9, chain.raw_fidelity + 0.001):
        network = ManagedNetwork(chain.config(), chain.ends, chain.memories // 2, fidelity, seed)
        started_s = time.process_time()
        network.run(_WARM_UP_S)
        blocks = [network.run(seconds / _BLOCKS) for _ in range(_TRIAL_BLOCKS)]
        trial = measurement_of(blocks, seconds * _TRIAL_BLOCKS / _BLOCKS)
        # A request is run to the end unless it changes nothing or is far behind.
        if trial in trials or any(trial.bps < run.got.bps / 2 for run in runs):
            continue
        trials.append(trial)
        blocks += [network.run(seconds / _BLOCKS) for _ in range(_BLOCKS - _TRIAL_BLOCKS)]
        raw_pair_s = (time.process_time() - started_s) / network.raw_pairs
        runs.append(_ManagerRun(measurement_of(blocks, seconds), fidelity, raw_pair_s))
    return max(runs, key=lambda run: run.got.bps)


def _timed(
    topology: Topology, chain: Chain, backend: str, seconds: float, seed: int
) -> tuple[Simulation, float]:
    """With the CPU time for a raw pair, which leaves planning out."""
    marks: list[tuple[float, float]] = []
    run = simulate(
        topology,
        *chain.ends,
        seconds=seconds,
        seed=seed,
        backend=backend,
        measure="Z",
        progress=lambda done: marks.append((done, time.process_time())),
    )
    (first, first_s), (last, last_s) = marks[0], marks[-1]
    return run, (last_s - first_s) / (last - first) / run.raw_pairs


def race(chain: Chain, raw_pairs: int = RAW_PAIRS, seed: int = 1) -> Row:
    topology = load_topology(chain.config())
    # A repeater has half of its memories for each link.
    seconds = raw_pairs / sum(link.rate_hz / 2 for link in topology.links.values())
    manager = _best_of_manager(chain, seconds, seed)
    ours, sequence_s = _timed(topology, chain, "sequence", seconds, seed)
    builtin, builtin_s = _timed(topology, chain, "builtin", _BUILTIN_LONGER * seconds, seed)
    kept = simulate(topology, *chain.ends, seconds=seconds, seed=seed, backend="sequence")
    return Row(
        manager_bps=manager.got.bps,
        manager_bps_error=manager.got.bps_error,
        manager_rate_hz=manager.got.rate_hz,
        manager_fidelity=manager.got.fidelity,
        manager_requested_fidelity=manager.fidelity,
        delivered_bps=ours.delivered_bps,
        delivered_bps_error=ours.delivered_bps_error,
        delivered_rate_hz=ours.delivered_rate_hz,
        delivered_fidelity=ours.delivered_fidelity,
        planned_bps=ours.planned_bps,
        planned_rate_hz=ours.planned_rate_hz,
        planned_fidelity=ours.planned_fidelity,
        purifies=any(step.op == "purify" for step in walk(p.step for p in ours.plan.protocols)),
        kept_bps=kept.delivered_bps,
        kept_bps_error=kept.delivered_bps_error,
        kept_planned_bps=kept.planned_bps,
        builtin_bps=builtin.delivered_bps,
        builtin_bps_error=builtin.delivered_bps_error,
        manager_raw_pair_us=1e6 * manager.raw_pair_s,
        sequence_raw_pair_us=1e6 * sequence_s,
        builtin_raw_pair_us=1e6 * builtin_s,
        seconds=seconds,
    )


def against_manager() -> Iterator[Figure]:
    try:
        require_sequence()
    except InputError as error:
        yield Figure(str(error), None, "")
        return
    speed_ups = []
    for chain in CHAINS:
        row = race(chain)
        yield Figure(f"{chain}: SeQUeNCe's manager", row.manager_bps, "bit/s")
        yield Figure("  its standard error", row.manager_bps_error, "bit/s")
        yield Figure(
            f"{chain}: ebitflow, measured",
            row.delivered_bps,
            "bit/s",
            at_least=round(row.manager_bps),
        )
        yield Figure("  its standard error", row.delivered_bps_error, "bit/s")
        yield Figure(f"{chain}: ebitflow, kept", row.kept_bps, "bit/s")
        yield Figure("  its standard error", row.kept_bps_error, "bit/s")
        off = abs(row.planned_bps / row.delivered_bps - 1)
        yield Figure(f"{chain}: the plan is off by", 100 * off, "%", at_most=15)
        speed_ups.append(row.manager_raw_pair_us / row.builtin_raw_pair_us)
    name = "A raw pair's CPU time, SeQUeNCe over built-in"
    yield Figure(f"{name}, median", median(speed_ups), "x", at_least=20)
    yield Figure(f"{name}, least", min(speed_ups), "x", at_least=20)


def _print_rows() -> None:
    require_sequence()
    writer = csv.writer(sys.stdout, lineterminator="\n")
    for chain in CHAINS:
        cells = asdict(chain) | asdict(race(chain))
        if chain is CHAINS[0]:
            writer.writerow(cells)
        writer.writerow(f"{cell:.5g}" for cell in cells.values())


if __name__ == "__main__":
    _print_rows()
