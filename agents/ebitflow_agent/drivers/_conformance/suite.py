"""Runs the checks that apply to a driver, and says how long they will take.

They plant known errors and look for them, with room for a noisy device: they pass with fidelities
down to about 0.9.
"""

import math
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from ebitflow_agent.drivers._conformance import link_rules, operations, swap_rules
from ebitflow_agent.drivers._conformance.bench import Bench, NoPairError
from ebitflow_agent.drivers._conformance.evidence import Nonconformance
from ebitflow_agent.drivers._conformance.rule_bench import MIDDLE, RuleBench
from ebitflow_agent.drivers._interface import (
    Batch,
    Driver,
    ReservingDriver,
    RuleDriver,
    revision_of,
)
from ebitflow_agent.drivers._rules import Rules


class Verdict(NamedTuple):
    check: str
    fault: str | None
    is_excused: bool = False
    """The driver states a revision that is older than what it got wrong."""


class _Check(NamedTuple):
    name: str
    run: Callable[[Bench], Awaitable[None]]
    pairs: int = 0
    meetings: int = 0
    """About how many single pairs it takes, and how many times two pairs at once."""
    revision: int = 1


async def _under_rules(check: Callable[[RuleBench], Awaitable[None]], bench: Bench) -> None:
    rules = RuleBench(bench)
    async with rules.listening():
        await check(rules)


def _rule_check(
    name: str, check: Callable[[RuleBench], Awaitable[None]], pairs: int = 0, meetings: int = 0
) -> _Check:
    return _Check(name, partial(_under_rules, check), pairs, meetings)


_FIRST = (_Check("clocks", operations.clocks), _Check("heralds", operations.heralds))
_OPERATIONS = (
    _Check("rotations", operations.rotations, 170),
    _Check("swaps", operations.swaps, meetings=62),
    _Check("purifications", operations.purifications, meetings=28),
    _Check("handovers", operations.handovers, 1),
    _Check("lost qubits", operations.lost_qubits, 4, revision=2),
    _Check("resets", operations.resets, 5, revision=2),
    _Check("repeated heralds", operations.repeated_heralds, 1, revision=2),
)
_MEMORIES = _Check("memories", Bench.time_memories, 70)
_RESERVATIONS = _Check("reservations", operations.reservations, 14)
_RULES = (
    _rule_check("rule versions", link_rules.rule_versions),
    _rule_check("gates and link probes", link_rules.gates_and_link_probes, 65),
    _rule_check("fixed bases", link_rules.fixed_bases, 42),
    _rule_check("drawn bases", link_rules.drawn_bases, 22),
    _rule_check("probe windows", link_rules.probe_windows, 24),
    _rule_check("turns", link_rules.turns, 32),
    _rule_check("attempts", link_rules.attempts, 4),
    _rule_check("swap rules", swap_rules.swap_rules, meetings=32),
    _rule_check("order of use", swap_rules.order_of_use, 8),
    _rule_check("cut-offs", swap_rules.cutoffs, 2),
    _rule_check("queued qubits", swap_rules.queued_qubits, 4),
    _rule_check("expired qubits", swap_rules.expired_qubits, 3),
    _rule_check("replacing rules", swap_rules.replacing_rules, 3),
    _rule_check("moving qubits", swap_rules.moving_qubits, 11),
    _rule_check("resetting rules", swap_rules.resetting_rules, 2),
)


def _duration(checks: Sequence[_Check], gap_s: float, wait_s: float) -> str:
    # A try takes one pair and the wait for another, which comes in time with this chance.
    chance = -math.expm1(-wait_s / gap_s)
    seconds = gap_s * sum(c.pairs + c.meetings * (1 + chance) / chance for c in checks)
    return f"{seconds / 60:.0f} min" if seconds > 120 else f"{math.ceil(seconds)} s"


async def _later_checks(bench: Bench, tell: Callable[[str], None]) -> list[_Check]:
    checks, middle = list(_OPERATIONS), bench.drivers[MIDDLE]
    if all(isinstance(driver, ReservingDriver) for driver in bench.drivers):
        checks.append(_RESERVATIONS)
        if isinstance(middle, RuleDriver):
            if (await middle.execute(Batch(rules=Rules(bench.new_id())))).rules_version:
                checks += _RULES
            else:
                tell(f"rules: not tested, since {middle.config.node} answers rules_version 0")
            await middle.execute(Batch(rules=Rules()))
    return checks


async def _verdict(check: _Check, bench: Bench) -> Verdict:
    """Raises NoPairError if pairs stop coming."""
    try:
        async with bench.checking():
            await check.run(bench)
    except NoPairError:
        raise
    except Exception as error:
        fault = str(error) if isinstance(error, Nonconformance) else repr(error)
        return Verdict(check.name, fault, revision_of(bench.drivers[0].revision) < check.revision)
    return Verdict(check.name, None)


async def _clean_up(bench: Bench) -> None:
    """Qubits that are left behind would block a small memory."""
    if revision_of(bench.drivers[0].revision) >= 2:
        # A device that fails here has failed a check too.
        with suppress(Exception):
            async with bench.checking():
                await bench.reset_all()


async def check_conformance(
    drivers: Sequence[Driver],
    links: Sequence[str],
    tell: Callable[[str], None] = print,
    patience_s: float = 60.0,
) -> AsyncIterator[Verdict]:
    """`links` join the three open drivers. `tell` gets remarks for the user."""
    bench, checks = Bench(drivers, links, patience_s), list(_FIRST)

    async def prepare(bench: Bench) -> None:
        later = await _later_checks(bench, tell)
        checks.extend(later)
        if gap_s := bench.gap_s:
            rest = _duration([*later, _MEMORIES], gap_s, gap_s)
            tell(f"A pair takes {gap_s:.2g} s, so the other checks need about {rest}.")
        await bench.time_memories()
        if 0 < bench.wait_s < gap_s:
            rest = _duration(later, gap_s, bench.wait_s)
            tell(f"Pairs decay, so none will wait over {bench.wait_s:.2g} s. That needs {rest}.")

    checks.append(preparation := _Check("preparation", prepare))
    for check in checks:
        try:
            verdict = await _verdict(check, bench)
        except NoPairError:
            fault = f"no pair came for {bench.patience_s:.0f} s; do the links herald?"
            yield Verdict(check.name, f"{fault} If they are that slow, raise --patience-seconds")
            break
        if verdict.fault or check is not preparation:
            yield verdict
        if verdict.fault:
            await _clean_up(bench)
    await _clean_up(bench)
