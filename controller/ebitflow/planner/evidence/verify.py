"""Tests a saved plan's claims against its circuits."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ebitflow.planner.evidence.circuits import RUNS, Floats, Sampled, sample_steps
from ebitflow.planner.model.steps import SizedStep, Step, walk
from ebitflow.planner.planfile import SavedPlan
from ebitflow.topology.model import Topology

CONFIDENCE = 0.999
_STUDENT_T = 3.633
"""For that confidence and the 31 degrees of freedom of 32 runs."""
_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Check:
    subject: str
    claimed: float
    """Or for a link, what it can give."""
    sampled: float
    margin: float
    exact: float
    """What Stim's error analysis gives for the same circuits."""
    is_limit: bool

    @property
    def holds(self) -> bool:
        """Goes by the exact figure: samples would miss a small lie, and now and then cry wolf."""
        if self.is_limit and self.exact <= self.claimed:
            return True
        return math.isclose(self.exact, self.claimed, rel_tol=_TOLERANCE, abs_tol=1e-15)


def _check(subject: str, claimed: float, values: Floats, *, is_limit: bool = False) -> Check:
    runs, exact = values[:RUNS], float(values[RUNS])
    margin = _STUDENT_T * float(runs.std(ddof=1)) / math.sqrt(RUNS)
    return Check(subject, claimed, float(runs.mean()), margin, exact, is_limit)


def _raw_pairs(root: Step, sampled: dict[Step, Sampled]) -> dict[str, Floats]:
    """For each delivered pair, by link."""
    pairs = {root: np.ones(RUNS + 1)}
    for step in reversed(walk([root])):
        for source in step.inputs:
            pairs[source] = pairs.get(source, 0.0) + pairs[step] / sampled[step].success
    raw: dict[str, Floats] = {}
    for step, count in pairs.items():
        if step.link:
            raw[step.link] = raw.get(step.link, 0.0) + count
    return raw


def _bits(frequencies: Floats) -> Floats:
    bits: Floats = 1 + (frequencies * np.log2(frequencies)).sum(axis=1)
    return np.maximum(bits, 0)


def _first_waits(topology: Topology, root: Step) -> Iterator[tuple[float, float]]:
    """How long each new qubit is said to wait, and how soon its node can act on it.

    Rules swap, and measure at birth. All else waits for the agent.
    """
    is_early = isinstance(root, SizedStep) and root.sizing and root.sizing.measures_early
    seen, ahead = set(), [(root, frozenset(root.ends if is_early else ()))]
    while ahead:
        step, by_rule = entry = ahead.pop()
        if entry in seen or not isinstance(step, SizedStep):
            continue
        seen.add(entry)
        if step.link:
            for end, wait_s in zip(step.ends, step.queueing.wait_s, strict=True):
                is_quick = end in by_rule
                yield (
                    wait_s,
                    topology.rule_reaction_s(end) if is_quick else topology.timing.reaction_s,
                )
        below = by_rule | {step.node} if step.op == "swap" else frozenset()
        ahead += [(source, below.intersection(source.ends)) for source in step.inputs]


def _reservation_checks(topology: Topology, roots: list[Step]) -> list[Check]:
    """Qubits and links must not be promised twice, and no pair is used before it is known."""
    qubits: Counter[str] = Counter()
    shares: defaultdict[str, float] = defaultdict(float)
    for step in walk(roots):
        if step.link and isinstance(step, SizedStep):
            qubits.update(dict(zip(step.ends, step.queueing.qubits, strict=True)))
            shares[step.link] += step.queueing.share
    limits = [
        (f"{node} qubits", float(most), count)
        for node, count in sorted(qubits.items())
        if (most := topology.nodes[node].hardware.memory_qubits)
    ]
    checks = [Check(subject, most, used, 0.0, used, True) for subject, most, used in limits]
    checks += [
        Check(f"{k} share", 1.0, used, 0.0, used, True) for k, used in sorted(shares.items())
    ]
    if waits := [wait for root in roots for wait in _first_waits(topology, root)]:
        wait_s, least_s = min(waits, key=lambda wait: 1.01 * wait[0] - wait[1])
        checks.append(Check("reaction time", 1.01 * wait_s, least_s, 0.0, least_s, True))
    return checks


def verify(topology: Topology, plan: SavedPlan, shots: int, seed: int) -> list[Check]:
    """Mean waits are taken as stated, and what they do to the pairs is tested."""
    roots = [claim.step for claim in plan.protocols]
    sampled = sample_steps(topology, roots, plan.state_model, shots, seed)
    checks, capacity_bps = [], np.zeros(RUNS + 1)
    load_hz: dict[str, Floats] = {}
    for claim in plan.protocols:
        root = claim.step
        frequencies, raw = sampled[root].frequencies, _raw_pairs(root, sampled)
        checks.append(_check(f"{claim.name} fidelity", claim.fidelity, frequencies[:, 0]))
        sizing = root.sizing if isinstance(root, SizedStep) else None
        # Cut-offs lower a sized protocol's yield, by an amount that no circuit shows.
        if claim.pair_yield is not None and sizing is None:
            yields = 1 / np.sum(list(raw.values()), axis=0)
            checks.append(_check(f"{claim.name} yield", claim.pair_yield, yields))
        for link, pairs in raw.items():
            load_hz[link] = load_hz.get(link, 0.0) + claim.rate_hz * pairs
        if not (sizing and sizing.grades):
            capacity_bps += claim.rate_hz * _bits(frequencies)
            continue
        for _, share, scale in sizing.grades:
            graded = sample_steps(topology, [root], plan.state_model, shots // 4, seed, scale)
            capacity_bps += claim.rate_hz * share * _bits(graded[root].frequencies)
    for link, load in sorted(load_hz.items()):
        checks.append(_check(f"{link} pairs/s", topology.links[link].rate_hz, load, is_limit=True))
    checks += _reservation_checks(topology, roots)
    return [*checks, _check("capacity in bit/s", plan.capacity_bps, capacity_bps)]
