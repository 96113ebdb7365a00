"""Requests that share few qubits, judged by the pairs that agents publish."""

import random
import statistics
from dataclasses import replace

import pytest

from ebitflow import load_topology
from ebitflow.planner.model.resources import total
from ebitflow.research.bench.closed_loop import ClosedLoop
from ebitflow.research.bench.sharing import (
    MIXED_TERMS,
    PAIRS,
    chain,
    longest_gap_s,
    loop_on,
    rate_hz,
    times_s,
    waits_for_one_pair_s,
)
from ebitflow_agent.executor.state.checks import check
from ebitflow_api.messages import schedule as api
from ebitflow_api.v1 import control_pb2 as pb
from networks import network


def running(loop, node):
    return loop.network.executors[node].program.running


def assert_ends_agree(loop, *requests):
    assert loop.network.world.ledger.misdelivered == 0
    for request in requests:
        ends = (request.terms.source, request.terms.destination)
        one, other = (loop.published[request.id, end] for end in ends)
        assert abs(len(one) - len(other)) <= 2
        assert all(one[index].pair == other[index].pair for index in one.keys() & other.keys())


@pytest.mark.parametrize(
    ("count", "all_ends", "all_terms"),
    [
        (20, ["AC"], [PAIRS]),
        (100, ["AC"], [PAIRS]),
        (20, ["AC"], MIXED_TERMS),
        (20, ["AB", "AD", "BC", "BD", "CD"], [PAIRS]),
    ],
    ids=["20", "100", "mixed terms", "other ends"],
)
def test_one_pair_comes_soon_beside_many_requests(count, all_ends, all_terms):
    loop = chain("ABCD")
    crowd = [
        loop.open(*all_ends[n % len(all_ends)], **all_terms[n % len(all_terms)])
        for n in range(count)
    ]
    loop.run(1)
    waits_s = waits_for_one_pair_s(loop, "AC", 7)
    assert statistics.median(waits_s) <= 1.5 and max(waits_s) <= 3
    # One small target follows another all the time, and the rest still get a good part.
    assert sum(rate_hz(loop, request) for request in crowd) > 10
    assert_ends_agree(loop, *crowd)


@pytest.mark.parametrize("greedy_ends", ["AC", "BC"])
def test_small_caps_are_delivered_beside_a_greedy_request(greedy_ends):
    loop = chain("ABC")
    greedy = loop.open(*greedy_ends, **PAIRS)
    capped = {cap: loop.open("A", "C", max_rate=cap, **PAIRS) for cap in (0.15, 0.3, 2.0)}
    loop.run(100)
    for cap, request in capped.items():
        assert rate_hz(loop, request) == pytest.approx(cap, rel=0.1)
    assert rate_hz(loop, greedy) > 24
    assert_ends_agree(loop, greedy, *capped.values())


def test_many_small_caps_leave_most_of_the_rest_to_a_greedy_request():
    loop = chain("ABC")
    greedy = loop.open("A", "C", **PAIRS)
    capped = [loop.open("A", "C", max_rate=0.5, **PAIRS) for _ in range(40)]
    loop.run(40)
    assert statistics.mean(rate_hz(loop, r) for r in capped) == pytest.approx(0.5, rel=0.1)
    # Two qubits make up to 33 pairs/s of links of 50, and the caps take 20.
    assert rate_hz(loop, greedy) > 6


def test_a_cap_is_kept_across_a_step_back_of_the_clocks():
    loop = chain("ABC")
    request = loop.open("A", "C", max_rate=1, **PAIRS)
    loop.run(10)
    for end in "AC":
        paces = loop.network.executors[end]._endpoint.carriers._next_pair_s
        paces |= {key: time_s + 1000 for key, time_s in paces.items()}
    loop.run(20)
    assert rate_hz(loop, request) == pytest.approx(1, rel=0.1)


def test_a_small_cap_on_one_link_loses_nothing_to_the_links_probes():
    loop = chain("AB")
    request = loop.open("A", "B", max_rate=0.2, **PAIRS)
    loop.run(60)
    assert rate_hz(loop, request) == pytest.approx(0.2, rel=0.1)


@pytest.mark.parametrize("heavy_ends", ["AC", "BD"])
def test_a_small_weight_gets_its_part(heavy_ends):
    loop = chain("ABCD")
    heavy, light = loop.open(*heavy_ends, **PAIRS), loop.open("A", "C", weight=0.02, **PAIRS)
    loop.run(50)
    expected = 0.02 * len(times_s(loop, heavy))
    assert len(times_s(loop, light)) == pytest.approx(expected, abs=2.5 * expected**0.5)


def test_a_request_over_a_slow_spur_leaves_no_long_gap():
    loop = loop_on({"AB": 100, "BC": 100, "BS": 0.5})
    fast, slow = loop.open("A", "C", **PAIRS), loop.open("S", "C", **PAIRS)
    loop.run(60)
    assert longest_gap_s(loop, fast) <= 10
    assert rate_hz(loop, fast) > 20 and rate_hz(loop, slow) > 0.1


def test_small_targets_take_nothing_from_a_guarantee():
    loop = chain("ABCD")
    owed = [loop.open(*ends, guaranteed_rate=11, **PAIRS) for ends in ("AC", "BD")]
    for _ in range(25):
        loop.open("A", "C", target=30, **PAIRS)
        loop.run(1)
    for request in owed:
        assert not request.guarantee_breaks
        assert rate_hz(loop, request) > 11 - 3 * (11 / 25) ** 0.5


@pytest.mark.parametrize("rule_s", [None, 1e-5])
def test_short_turns_deliver_their_plan_because_waiting_pairs_give_up_their_qubits(rule_s):
    timing = {"rule_s": rule_s} if rule_s else {}
    loop = ClosedLoop(network("AB BC CD", 50, memory_qubits=2, t2_s=2, **timing), effort=0.02)
    loop.open("A", "C", target=1, **PAIRS)
    requests = [loop.open(*ends, **PAIRS) for ends in ("AC", "BD")]
    loop.decide()
    loop.is_down = True
    loop.run(40)
    (share,) = requests[1].mix
    assert share.column.turn.frame_s < 1
    assert rate_hz(loop, requests[1]) > 0.88 * share.rate_hz


def test_requests_come_and_go_without_a_new_schedule_for_the_repeater():
    loop = chain("ABC")
    loop.open("A", "C", **PAIRS)
    loop.run(2)
    epoch = running(loop, "B").epoch
    waits_for_one_pair_s(loop, "AC", 3)
    assert running(loop, "B").epoch == epoch < running(loop, "A").epoch


def test_a_stricter_newcomer_that_the_running_protocol_serves_leaves_its_flows_alone():
    loop = chain("ABC")
    loop.open("A", "C", **PAIRS)
    loop.run(2)
    flows = {flow.id for flow in running(loop, "B").flows}
    strict = loop.open("A", "C", unit="pairs", min_fidelity=0.85, target=1)
    loop.decide()
    assert strict.mix and {flow.id for flow in running(loop, "B").flows} == flows


def lax_and_strict(poor_hz):
    """On a diamond, of which only the route over B is good enough for the strict request."""
    routes = {"AB": (50, 0.995), "BC": (50, 0.995), "AD": (poor_hz, 0.92), "DC": (poor_hz, 0.92)}
    links = [{"a": a, "b": b, "rate_hz": hz, "fidelity": f} for (a, b), (hz, f) in routes.items()]
    topology = load_topology({"hardware": {"memory_qubits": 2, "t2_s": 2}, "links": links})
    loop = ClosedLoop(topology, effort=0.02)
    lax = loop.open("A", "C", unit="pairs", min_fidelity=0.7, measure="Z")
    loop.decide()
    alone_hz = total(lax.mix)
    loop.open("A", "C", unit="pairs", min_fidelity=0.95, measure="Z", max_rate=0.01)
    loop.decide()
    return loop, lax, alone_hz


def test_a_stricter_request_does_not_cost_another_its_second_route():
    _, lax, alone_hz = lax_and_strict(poor_hz=50)
    assert total(lax.mix) > 0.9 * alone_hz > 50


def test_a_guest_goes_back_to_its_own_protocols_as_soon_as_its_hosts_route_fails():
    loop, lax, _ = lax_and_strict(poor_hz=3)
    assert sum(flow.use == "share" for flow in running(loop, "A").flows) == 1
    loop.stop_agent("B")
    assert total(loop._solver.solve(loop.core.take_news()).mixes[lax.id]) > 0.5


def test_a_small_target_that_its_cap_draws_out_does_not_shorten_the_rounds():
    def frame_s(**terms):
        loop = chain("ABCD")
        loop.open("A", "C", **PAIRS)
        other = loop.open("B", "D", **PAIRS)
        loop.open("A", "C", **terms, **PAIRS)
        loop.decide()
        return other.mix[0].column.turn.frame_s

    assert frame_s(target=3, max_rate=0.001) == frame_s(max_rate=0.001) > frame_s(target=3)


def test_no_pair_goes_to_two_requests_while_the_ends_commit_at_different_times():
    loop, rng = chain("ABC"), random.Random(1)

    def install_slowly(schedules):
        for node, schedule in schedules.items():
            loop.network.executors[node].program.prepare(schedule)
        for node in rng.sample(sorted(schedules), len(schedules)):
            loop.network.install({node: schedules[node]})
            loop.network.run(0.2)

    loop._install, requests = install_slowly, []
    for _ in range(10):
        requests.append(loop.open("A", "C", weight=rng.uniform(1, 9), **PAIRS))
        loop.run(1)
    assert sum(len(times_s(loop, request)) for request in requests) > 250
    assert_ends_agree(loop, *requests)


def change_shares(loop, ends, weight):
    """Open a request, and return the schedules for it. Only these ends get theirs, uncommitted."""
    held = {}
    loop._install = held.update
    request = loop.open("A", "C", weight=weight, **PAIRS)
    loop.decide()
    loop.is_down = True
    for end in ends:
        loop.network.executors[end].program.prepare(held[end])
    return request, held


@pytest.mark.parametrize("first", "AC")
def test_an_end_follows_the_other_when_the_controller_dies_between_their_commits(first):
    loop = chain("ABC")
    requests = [loop.open("A", "C", **PAIRS) for _ in range(3)]
    loop.run(2)
    late, schedules = change_shares(loop, "AC", weight=3)
    loop.run(3)
    loop.network.install({first: schedules[first]})
    before = [len(times_s(loop, request)) for request in requests]
    loop.run(10)
    # About 300 pairs come, and the weights give a sixth to each of the three.
    assert all(len(times_s(loop, r)) > n + 30 for r, n in zip(requests, before, strict=True))
    assert len(times_s(loop, late)) > 110
    assert_ends_agree(loop, *requests, late)


@pytest.mark.parametrize("is_restarted", [False, True])
def test_no_pair_goes_to_two_requests_while_one_end_has_not_heard_of_new_shares(is_restarted):
    loop = chain("ABC")
    requests = [loop.open("A", "C", **PAIRS) for _ in range(3)]
    loop.run(2)
    late, schedules = change_shares(loop, "", weight=3)
    if is_restarted:
        loop.stop_agent("A")
    loop.network.install({"A": schedules["A"]})
    loop.run(5)
    loop.network.install(schedules)
    loop.run(4)
    assert len(times_s(loop, late)) > 35
    assert_ends_agree(loop, *requests, late)


def test_ends_agree_on_ever_new_shares_although_messages_are_lost_late_and_repeated():
    rng = random.Random(2)
    loop = ClosedLoop(
        network("AB BC", 50, memory_qubits=2, t2_s=2),
        mishaps=lambda: [rng.expovariate(100) for _ in range(rng.choice([0, *[1] * 8, 2]))],
        effort=0.02,
    )
    greedy = loop.open("A", "C", **PAIRS)
    for _ in range(20):
        loop.open("A", "C", target=2, **PAIRS)
        loop.run(1)
    assert len(times_s(loop, greedy)) > 20
    assert loop.network.world.ledger.misdelivered == 0


@pytest.mark.parametrize("terms", [{}, {"measure": "Z"}], ids=["kept", "measured"])
def test_the_probes_of_one_request_take_nothing_from_anothers_share(terms):
    loop = chain("ABC")
    owed = loop.open("A", "C", guaranteed_rate=12, **terms, **PAIRS)
    probed = loop.open("A", "C", weight=9, **terms, **PAIRS)
    loop.decide()
    loop.is_down = True
    for end in "AC":
        old = running(loop, end)
        shares = {**old.probe_shares, probed.id: 0.5}
        loop.network.install({end: replace(old, epoch=old.epoch + 1, probe_shares=shares)})
    loop.run(30)
    assert rate_hz(loop, owed) > 12 - 3 * (12 / 30) ** 0.5


def test_requests_that_measure_alike_share_pairs_and_get_matching_outcomes():
    loop = chain("ABC")
    requests = [loop.open("A", "C", measure="random", bias=0.8, **PAIRS) for _ in range(3)]
    loop.run(10)
    assert not any(step.allotment.frame_s for step in running(loop, "B").steps if step.allotment)
    for request in requests:
        at_a, at_c = (loop.published[request.id, end] for end in "AC")
        both = [(at_a[index], at_c[index]) for index in at_a.keys() & at_c.keys()]
        assert statistics.mean(a.basis.name == "Z" for a, _ in both) == pytest.approx(0.8, abs=0.13)
        sifted = [a.outcome == c.outcome for a, c in both if a.basis == c.basis]
        assert len(sifted) > 40 and statistics.mean(sifted) > 0.9


def test_no_schedule_can_give_a_request_outcomes_whose_bases_other_terms_chose():
    """A false schedule has a request for secret bases share the pairs of one that measures Z."""
    loop = chain("ABC")
    plain, secret = (loop.open("A", "C", measure=m, **PAIRS) for m in ("Z", "random"))
    loop.run(1)
    loop.is_down = True
    for end in "AC":
        old = running(loop, end)
        own = next(flow for flow in old.flows if flow.request == plain.id)
        assert own.waiting.measure_early
        own = own._replace(waiting=own.waiting._replace(share=0.5))
        rest = [flow for flow in old.flows if not flow.request]
        flows = (*rest, own, own._replace(id=7, request=secret.id))
        loop.network.install({end: replace(old, epoch=old.epoch + 1, flows=flows)})
    before = [len(times_s(loop, request)) for request in (plain, secret)]
    loop.run(8)
    assert len(times_s(loop, plain)) > before[0] + 30
    assert len(times_s(loop, secret)) <= before[1] + 1


def test_an_end_that_cannot_share_pairs_goes_back_to_turns():
    loop = chain("ABC")
    requests = [loop.open("A", "C", **PAIRS) for _ in range(2)]
    loop.run(2)
    assert any(flow.use == "share" for flow in running(loop, "C").flows)
    features = (api.TERMS, api.RESERVATIONS)
    loop.core.attach(
        pb.Hello(node="C", peer_address="C", heartbeat_s=1, features=features, session="C-0")
    )
    before = [len(times_s(loop, request)) for request in requests]
    loop.run(8)
    assert not any(f.use == "share" or f.waiting.carrier for f in running(loop, "C").flows)
    assert all(len(times_s(loop, r)) > n + 60 for r, n in zip(requests, before, strict=True))


def test_an_agent_refuses_a_delivery_that_does_not_fit_its_carrier():
    loop = chain("ABC")
    loop.open("A", "C", **PAIRS)
    loop.run(1)
    good = running(loop, "A")
    own, link = (next(f for f in good.flows if f.use == use) for use in ("deliver", "run"))
    faults = {
        "must be a flow of use 'share'": own._replace(
            waiting=own.waiting._replace(carrier=link.id)
        ),
        "only a delivery can have a carrier": own._replace(waiting=own.waiting._replace(carrier=5)),
        "its carrier has other ends": own._replace(ends=("A", "B")),
        "its burst is out of range": own._replace(waiting=own.waiting._replace(max_rate_hz=-1)),
    }
    for cause, bad in faults.items():
        schedule = replace(good, flows=tuple(bad if f is own else f for f in good.flows))
        with pytest.raises(api.ScheduleError, match=f"flow {own.id}: .*{cause}"):
            check("A", schedule, can_reserve=True, can_run_rules=True)
