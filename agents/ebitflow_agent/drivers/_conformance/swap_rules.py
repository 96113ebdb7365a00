"""Checks of queues, and of the rules that swap from them."""

from dataclasses import replace

from ebitflow_agent.drivers._conformance.bench import End
from ebitflow_agent.drivers._conformance.evidence import SwapTallies, require
from ebitflow_agent.drivers._conformance.operations import judge_swap
from ebitflow_agent.drivers._conformance.rule_bench import GRACE_S, MIDDLE, RuleBench
from ebitflow_agent.drivers._gates import Basis
from ebitflow_agent.drivers._interface import SWAP_FAILED, Batch
from ebitflow_agent.drivers._rules import Action, Born, Measurement, Queue, Swapped, SwapRule

_LEFT, _RIGHT, _MISSING = 11, 12, 13
_LONG_S = 1e5
_MOST_CUTOFFS = 10_000


def _swap_rule(
    cutoff_s: float = _LONG_S,
    max_age_s: float = _LONG_S,
    *,
    is_newest_first: bool = False,
    moved_qubits: float = 0.0,
) -> SwapRule:
    left, right = (Queue(key, cutoff_s, max_age_s, is_newest_first) for key in (_LEFT, _RIGHT))
    return SwapRule(left, right, moved_qubits)


async def swap_rules(rules: RuleBench) -> None:
    bench, tallies, cutoffs = rules.bench, SwapTallies(), 0
    links = rules.link_rule(0, queue=_LEFT), rules.link_rule(1, queue=_RIGHT)
    far: dict[int, End] = {}
    await rules.install(*links, swap=_swap_rule(bench.wait_s * rules.device.speed))
    for link in links:
        await rules.reserve_far(link)
    while not tallies.have_passed:
        event = await rules.event()
        assert event is not None
        if isinstance(event, Born):
            require(event.action == Action.QUEUED, f"the action must be QUEUED, not as in {event}")
            far[event.qubit] = await rules.far_end(event)
        elif isinstance(event, Swapped):
            ends, cutoffs = (far.pop(event.left), far.pop(event.right)), 0
            require(ends[0].place < ends[1].place, "Swapped.left must be from the left queue")
            await judge_swap(bench, ends, event.correction, tallies)
        else:
            await bench.release(far.pop(event.qubit))
            cutoffs += 1
            require(cutoffs < _MOST_CUTOFFS, f"{cutoffs} qubits were cut off, and none swapped")


async def order_of_use(rules: RuleBench) -> None:
    rule = rules.link_rule(qubits=2)
    for is_newest_first in (False, True):
        await rules.install(rule, swap=_swap_rule(is_newest_first=is_newest_first))
        partners = [await rules.gone_qubit(rule) for _ in range(2)]
        qubits = [await rules.qubit(rule) for _ in range(2)]
        for qubit in qubits:
            await rules.enqueue(qubit, _LEFT)
        for qubit, partner in zip(qubits[:: -1 if is_newest_first else 1], partners, strict=True):
            await rules.enqueue(partner, _RIGHT)
            fault = f"the {'newest' if is_newest_first else 'oldest'} qubit must be swapped first"
            await rules.expect_swap(qubit, partner, fault)


async def cutoffs(rules: RuleBench) -> None:
    rule, wait_s, age_s = rules.link_rule(), 0.3 * rules.device.speed, 100.0
    for name, swap in (
        ("cutoff_s, counted from its arrival", _swap_rule(cutoff_s=wait_s)),
        ("max_age_s, counted from its birth", _swap_rule(max_age_s=age_s + wait_s)),
    ):
        await rules.install(rule, swap=swap)
        qubit = await rules.qubit(rule, "a qubit that is cut off must be freed")
        started_s = rules.device.time_s()
        await rules.enqueue(qubit, _LEFT, age_s)
        await rules.expect_cutoff(qubit, f"a qubit must be cut off at {name}")
        is_early = rules.device.time_s() - started_s < 0.7 * wait_s
        require(not is_early, f"a qubit was cut off before {name}")


async def queued_qubits(rules: RuleBench) -> None:
    rule = rules.link_rule(qubits=2)
    await rules.install(rule, swap=_swap_rule())
    await rules.enqueue(stray := await rules.qubit(rule), _MISSING)
    await rules.expect_cutoff(stray, "a qubit for a queue that is missing must be cut off")
    await rules.enqueue(released := await rules.qubit(rule), _LEFT)
    await rules.release(released)
    left, right = await rules.qubit(rule), await rules.qubit(rule)
    await rules.enqueue(left, _LEFT)
    await rules.enqueue(right, _RIGHT)
    await rules.expect_swap(left, right, "a qubit that the agent releases must leave its queue")


async def expired_qubits(rules: RuleBench) -> None:
    rule = rules.link_rule(measurement=Measurement(Basis.Z))
    await rules.install(rule, t_cut_s=0.0)
    await rules.bench.release((await rules.birth(rule, Action.LOST)).far)
    rule = rules.link_rule(qubits=2)
    await rules.install(rule, swap=_swap_rule(), t_cut_s=_LONG_S / 4)
    left, right = await rules.qubit(rule), await rules.qubit(rule)
    await rules.enqueue(left, _LEFT)
    await rules.enqueue(right, _RIGHT, age_s=_LONG_S / 2)
    swap = await rules.expect_swap(left, right, "two queued qubits must be swapped")
    require(swap.correction == SWAP_FAILED, "a swap of a qubit older than t_cut_s must fail")


async def replacing_rules(rules: RuleBench) -> None:
    kept = rules.link_rule(qubits=2)
    await rules.install(kept)
    partner = await rules.gone_qubit(kept)
    queued = replace(kept, id=rules.bench.new_id(), queue=_LEFT)
    await rules.install(queued, swap=_swap_rule())
    first, second = await rules.qubit(queued), await rules.qubit(queued)
    await rules.install(queued, swap=_swap_rule(cutoff_s=2 * _LONG_S))
    await rules.enqueue(partner, _RIGHT)
    await rules.expect_swap(first, partner, "a queue that new rules keep must keep its qubits")
    await rules.install(kept)
    await rules.expect_cutoff(second, "a queue that new rules lack must cut off its qubits")


async def moving_qubits(rules: RuleBench) -> None:
    """Only the left link gives pairs, so its qubits wait."""
    left, right = rules.link_rule(0, 1, queue=_LEFT), rules.link_rule(1, 2, queue=_RIGHT)
    await rules.install(left, right, swap=_swap_rule(moved_qubits=-1))
    fault = "with moved_qubits of -1, a link whose qubit waits must gain one"
    for qubit in [await rules.qubit(left), await rules.qubit(left, fault)]:
        await rules.release(qubit)
    left, right = rules.link_rule(0, 2, queue=_LEFT), rules.link_rule(1, 1, queue=_RIGHT)
    await rules.install(left, right, swap=_swap_rule(moved_qubits=1))
    for _ in range(3):
        qubit = await rules.qubit(left, "a link must get its qubits back once none waits")
        await rules.reserve_far(left)
        # Any longer, and the first qubit might expire and make room.
        if event := await rules.event(2 * rules.bench.wait_s):
            rules.refuse(event, "with moved_qubits of 1, a link whose qubit waits must lose one")
        await rules.reserve_far(left, is_open=False)
        await rules.release(qubit)


async def resetting_rules(rules: RuleBench) -> None:
    bench, rule = rules.bench, rules.link_rule()
    await rules.install(rule, swap=_swap_rule())
    await rules.enqueue(await rules.qubit(rule), _LEFT)
    result = await bench.run(MIDDLE, Batch(reset=True))
    require(result.rules_version == 0, "after Batch.reset, rules_version must be 0")
    await bench.run(MIDDLE, Batch(reservations=[rule.reservation]))
    await rules.reserve_far(rule)
    key = MIDDLE, rule.reservation.id
    has_come = await rules.until(
        lambda: any(own[:2] == key for own in rules.heralded), GRACE_S + 25 * bench.gap_s
    )
    require(has_come, "after Batch.reset, qubits must be free and pairs come by heralded()")
