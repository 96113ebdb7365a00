"""What an end makes of wrong words from its partner, another node or the controller."""

import math
import random
from dataclasses import replace

import pytest

from ebitflow.research.bench.closed_loop import ClosedLoop
from ebitflow_agent.drivers import Basis
from ebitflow_agent.executor.delivery.account import LocalPair
from ebitflow_agent.executor.delivery.accounts import Accounts
from ebitflow_agent.executor.delivery.agreement import FirstEnd, SecondEnd
from ebitflow_agent.executor.state.checks import check
from ebitflow_agent.executor.state.node import Node
from ebitflow_agent.executor.state.outcomes import AgreementMessage
from ebitflow_api.messages.schedule import Schedule, ScheduleError, Terms
from networks import network

NAN, HUGE = math.nan, 2**64 - 1


def running(**terms):
    loop = ClosedLoop(network("AB BD", rate_hz=200), effort=0.02)
    request = loop.open("A", "D", unit="pairs", min_fidelity=0.85, **terms)
    loop.run(1)
    return loop, request.id


@pytest.mark.parametrize("is_committed", [False, True])
@pytest.mark.parametrize(
    "change",
    [
        {"measure": "Z"},
        {"measure": ""},
        {"bias": 0.999},
        {"owner": "client.eve"},
        {"partner": "B"},
        {"measure": "", "is_agreed": False},
    ],
    ids=str,
)
def test_no_later_schedule_changes_a_requests_terms(change, is_committed):
    loop, key = running(measure="random")
    program, terms = loop.network.executors["A"].program, loop.accounts["A"][key].terms
    count = len(loop.published[key, "A"])
    changed = (terms._replace(**change),)
    program.prepare(replace(program.running, epoch=program.epoch + 1, terms=changed))
    if is_committed:
        program.commit(program.epoch)
    loop.network.run(1.0)
    bases = [pair.basis for pair in loop.published[key, "A"].values()][count:]
    assert loop.accounts["A"][key].terms == terms and len(bases) > 100
    for basis in (Basis.X, Basis.Z):
        assert bases.count(basis) == pytest.approx(len(bases) / 2, abs=2 * math.sqrt(len(bases)))


@pytest.mark.parametrize(
    "wrong",
    [
        *({name: NAN} for name in ("bias", "target_pairs", "target_bits", "end_time_s")),
        *({name: n} for name in ("counted_bits", "refuted_bits") for n in (NAN, -1.0, math.inf)),
        *({name: HUGE} for name in ("counted_pairs", "unused_index", "skipped")),
        *({"contrast": value} for value in (NAN, 2.0, 1e-200)),
        {"measure": "Z", "is_agreed": False},
        {"partner": "A"},
    ],
    ids=str,
)
def test_terms_out_of_range_are_rejected(wrong):
    terms = Terms("r", "B")._replace(**wrong)
    with pytest.raises(ScheduleError, match="request r: "):
        check("A", Schedule(1, 0.1, 1.0, terms=(terms,)), can_reserve=True, can_run_rules=False)


def test_a_promise_that_is_no_number_is_rejected():
    schedule = running()[0].network.executors["A"].program.running
    flows = tuple(flow._replace(bits_per_pair=NAN) for flow in schedule.flows)
    with pytest.raises(ScheduleError, match="its bits are no fraction"):
        check("A", replace(schedule, flows=flows), can_reserve=True, can_run_rules=False)


def test_only_the_partner_is_heard_on_probes_and_counts():
    loop, key = running()
    schedule = loop.network.executors["A"].program.running
    flow = next(flow for flow in schedule.flows if flow.request)
    accounts = Accounts(node := Node("A", random.Random(0)))
    node.program.prepare(schedule)
    accounts.follow_schedules()
    account = accounts.of(flow)
    accounts.take_own_probe(1, Basis.Z, 0, flow)
    accounts.take_their_probes("B", [(1, Basis.Z, 1)])
    accounts.take_their_probes("D", [(1, Basis.Z, 7), (1, -1, 0)])
    assert not account.progress().probes
    accounts.take_their_probes("D", [(1, Basis.Z, 0)] * 2)
    assert list(account.progress().probes[0].counts) == [0, 0, 1, 0, 0, 0]
    claim = AgreementMessage(key, 1, schedule.epoch, 9, 4.5, 0.0, False, False, 0, 0, 0, [], [])
    for peer, pairs in (("B", 0), ("D", 9)):
        accounts.hear(peer, [claim])
        assert account.pairs == pairs


def falsified(rng, said):
    wrong = {
        "pairs": [said.pairs + 3, HUGE],
        "skipped": [HUGE],
        "unused_index": [HUGE],
        "session": [0, said.session + 1, HUGE],
        "to_session": [0, HUGE],
        "bits": [NAN, -1.0, math.inf],
        "refuted_bits": [NAN, -math.inf],
        "heard": [said.heard + 1, said.heard + 50, HUGE],
        "made": [0, HUGE],
        "first": [said.first + 1, HUGE],
        "is_stopped": [True],
        "entries": [
            [(10**9, False, 0.9, 0.5)],
            [(pair, False, NAN, 0.5) for pair, *_ in said.entries],
            [(pair, False, 0.9, -7.0) for pair, *_ in said.entries],
        ],
        "declined": [[HUGE, *range(200)]],
    }
    name = rng.choice(list(wrong))
    return said._replace(**{name: rng.choice(wrong[name])})


@pytest.mark.parametrize("seed", range(150))
def test_after_a_false_or_replayed_message_the_ends_agree_or_one_fails(seed):
    rng = random.Random(seed)
    ends = FirstEnd(Terms("r", "B"), 1), SecondEnd(Terms("r", "A"), 1)
    false_tick, heard = rng.randrange(2, 30), {end: [] for end in ends}
    for tick in range(160):
        now_s = tick / 10
        for end, other in (ends, ends[::-1]):
            if tick == 40:
                end.withdraw(now_s)
            if rng.random() < 0.9 and end.admit(tick, 0.5, now_s):
                end.add(LocalPair(tick, 0.9, 0.5, tick, 0.0), now_s)
            if said := end.speak(now_s, 0.2, 1.0):
                if tick == false_tick and ends.index(end) == seed % 2:
                    said = falsified(rng, said)
                heard[other].append(AgreementMessage.from_proto(said.to_proto()))
                other.hear(heard[other][-1], now_s)
                other.hear(rng.choice(heard[other]), now_s)
    first, second = ends
    assert first.is_final and second.is_final
    assert all(math.isfinite(end.progress().promised_bits + end.refuted_bits) for end in ends)
    assert all(pair[1:3] == (0.9, 0.5) for end in ends for pair in end.published)
    if not (first.is_in_doubt or second.is_in_doubt):
        assert (first.pairs, first.published) == (second.pairs, second.published)


def test_a_pair_with_a_negative_id_is_not_taken():
    end = SecondEnd(Terms("r", "A"), 1)
    end.decline(-5, 0.0)
    assert not end.admit(-6, 0.5, 0.0)
    assert not end.speak(0.0, 0.2, 1.0).to_proto().declined


def test_a_target_and_an_end_time_outlast_a_change_of_is_agreed():
    loop, key = running(target=5000, end_time_s=900.0)
    program = loop.network.executors["A"].program
    for is_agreed in (False, True):
        changed = loop.accounts["A"][key].terms._replace(
            is_agreed=is_agreed, target_pairs=9000, end_time_s=math.inf
        )
        program.prepare(replace(program.running, epoch=program.epoch + 1, terms=(changed,)))
        program.commit(program.epoch)
        loop.network.run(0.1)
        kept = loop.accounts["A"][key].terms
        assert (kept.is_agreed, kept.target_pairs, kept.end_time_s) == (is_agreed, 5000, 900)
