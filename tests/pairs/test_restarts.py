"""Counts and indices when ends and the controller restart, in seeded virtual time."""

import random
from dataclasses import replace

import pytest

from ebitflow.cli.requests import _print
from ebitflow.client.types import request_status
from ebitflow.daemon.core.requests import Progress
from ebitflow.daemon.core.state import Saved
from ebitflow.daemon.shell import status
from ebitflow.research.bench.closed_loop import ClosedLoop
from ebitflow_api.v1 import control_pb2 as pb
from networks import network

CHAIN = network("AB BD", rate_hz=100)
PAIRS = {"unit": "pairs", "min_fidelity": 0.85}


def shown(loop, key):
    return request_status(status.request_status(loop.core.requests.find(key)))


def assert_each_index_names_one_pair(loop, key):
    at_a, at_d = (loop.published[key, end] for end in "AD")
    assert loop.reused_indices == 0
    assert all(at_a[index].pair == at_d[index].pair for index in at_a.keys() & at_d.keys())
    return at_a.keys() | at_d.keys()


def restart_everything(loop):
    for node in "ABD":
        loop.stop_agent(node)
    loop.restart_controller()


@pytest.mark.parametrize(("down", "other"), ["AD", "DA"])
def test_a_request_closed_while_an_end_is_down_gets_the_other_ends_count(down, other):
    loop = ClosedLoop(CHAIN, effort=0.02)
    request = loop.open("A", "D", **PAIRS)
    loop.run(1)
    loop.network.run(0.5)
    loop.stop_agent(down)
    stale = request.stored.progress.pairs
    loop.core.end(request, "closed")
    loop.run(12)
    seen, account = shown(loop, request.id), loop.accounts[other][request.id]
    assert stale < seen.delivered_pairs == len(loop.published[request.id, other])
    assert account.is_final and account.is_in_doubt and seen.count_in_doubt
    # The second end is the first to publish, so only its count cannot be too low.
    assert seen.count_is_final == (other == "D")


@pytest.mark.parametrize("restarted", "AD")
def test_either_end_gives_the_count_of_a_target_met_without_the_controller(restarted):
    loop = ClosedLoop(CHAIN, effort=0.02)
    key = loop.open("A", "D", target=300, **PAIRS).id
    loop.run(1)
    loop.is_down = True
    loop.run(4)
    loop.stop_agent(restarted)
    loop.restart_controller()
    loop.run(6)
    seen = shown(loop, key)
    assert (seen.state, seen.delivered_pairs) == ("completed", 300)
    assert seen.count_is_final and not seen.count_in_doubt
    assert assert_each_index_names_one_pair(loop, key) == set(range(300))


def test_a_target_does_not_run_again_after_everything_restarted(capsys):
    loop = ClosedLoop(CHAIN, effort=0.02)
    key = loop.open("A", "D", target=300, **PAIRS).id
    loop.run(1)
    loop.is_down = True
    loop.run(4)
    restart_everything(loop)
    loop.run(8)
    assert assert_each_index_names_one_pair(loop, key) == set(range(300))
    seen = shown(loop, key)
    assert seen.state == "closed" and seen.count_in_doubt and 0 < seen.delivered_pairs < 300
    assert all(loop.accounts[end][key].has_lost_target for end in "AD")
    _print(seen, as_json=False)
    assert "COUNT IN DOUBT (its ends restarted and lost count" in capsys.readouterr().out


def test_a_request_with_no_target_goes_on_with_new_indices():
    loop = ClosedLoop(CHAIN, effort=0.02)
    key = loop.open("A", "D", **PAIRS).id
    loop.run(1)
    loop.is_down = True
    loop.run(1)
    counted, before = shown(loop, key).delivered_pairs, set(loop.published[key, "D"])
    restart_everything(loop)
    loop.run(7)
    since = assert_each_index_names_one_pair(loop, key) - before
    seen = shown(loop, key)
    assert seen.state == "active" and seen.count_in_doubt
    assert len(since) > 100 and seen.delivered_pairs == counted + len(since)


def test_a_request_that_no_agent_had_yet_survives_the_controller():
    loop = ClosedLoop(CHAIN, effort=0.02)
    key = loop.open("A", "D", target=20, **PAIRS).id
    loop.restart_controller()
    loop.run(8)
    seen = shown(loop, key)
    assert (seen.state, seen.delivered_pairs, seen.count_in_doubt) == ("completed", 20, False)


def test_an_end_that_was_too_old_to_number_pairs_has_used_no_index():
    loop = ClosedLoop(CHAIN, effort=0.02)
    key = loop.open("A", "D", target=20, **PAIRS).id
    loop.restart_controller()
    unused = []
    for session, features in (("old", ()), ("new", ("terms",)), ("newer", ("terms",))):
        loop.core.attach(pb.Hello(node="A", session=session, features=features))
        terms = pb.EndTerms(request=key)
        loop.core.requests.add_count(terms, "A", loop.core.roster.attached["A"], 5.0)
        unused.append(terms.unused_index)
    assert unused[1:] == [0, 5_000_000]


def test_a_count_that_no_end_gives_is_in_doubt_unless_no_end_had_the_request():
    loop = ClosedLoop(CHAIN, effort=0.02)
    served = loop.open("A", "D", **PAIRS)
    loop.run(1)
    unserved = loop.open("A", "D", **PAIRS)
    for end in "AD":
        loop.stop_agent(end)
    for request in (served, unserved):
        loop.core.end(request, "closed")
    loop.run(1)
    assert shown(loop, unserved.id).count_is_final and not shown(loop, served.id).count_in_doubt
    loop.run(15)
    assert shown(loop, served.id).count_in_doubt and not shown(loop, served.id).count_is_final
    assert not shown(loop, unserved.id).count_in_doubt


def test_a_final_count_of_the_second_release_is_corrected_by_the_other_end():
    def report(pairs, **flags):
        return pb.Progress(pairs=pairs, promised_bits=pairs / 2, is_agreed=True, **flags)

    done = Progress().after(report(94, is_final=True), "", is_first_end=True)
    done = done.after(report(97, is_final=True, is_in_doubt=True), "", is_first_end=False)
    assert done == Progress(97, 48.5, is_final=True, is_in_doubt=True)
    for nonsense in (report(2**63), report(98, skipped=99), report(98, refuted_bits=float("nan"))):
        assert done.after(nonsense, "", is_first_end=True) == done


@pytest.mark.parametrize("seed", range(12))
def test_whatever_restarts_an_index_names_one_pair_and_a_count_is_right_or_in_doubt(seed):
    rng = random.Random(seed)
    loop = ClosedLoop(
        CHAIN, seed=seed, mishaps=lambda: [0.05 * rng.random()] * (rng.random() < 0.9), effort=0.02
    )
    target = rng.choice([None, 250])
    key = loop.open("A", "D", target=target, **PAIRS).id
    for _ in range(6):
        loop.run(rng.randint(1, 2))
        loop.network.run(rng.random() / 2)
        for end in "AD":
            if rng.random() < 0.25:
                loop.restart_agent(end)
        if loop.is_down or rng.random() < 0.2:
            loop.restart_controller()
        else:
            loop.is_down = rng.random() < 0.3
    loop.restart_controller()
    loop.core.end(loop.core.requests.find(key), "closed")
    loop.run(18)
    indices, seen = assert_each_index_names_one_pair(loop, key), shown(loop, key)
    assert 0 < seen.delivered_pairs <= len(indices) <= (target or len(indices))
    assert seen.count_in_doubt or (
        seen.count_is_final and indices == set(range(seen.delivered_pairs))
    )


class MixedLoop(ClosedLoop):
    """The agents in `too_old` state no features, as those of the first release."""

    def __init__(self, too_old):
        self.too_old = too_old
        super().__init__(CHAIN, effort=0.02)

    def attach(self, node):
        if node not in self.too_old:
            return super().attach(node)
        hello = pb.Hello(node=node, peer_address=node, heartbeat_s=1, session=self._session(node))
        return self.core.attach(hello)


@pytest.mark.parametrize(("old", "new"), ["AD", "DA"])
def test_a_target_is_met_though_the_partner_of_an_old_end_restarts(old, new):
    loop = MixedLoop(old)
    key = loop.open("A", "D", target=400, **PAIRS).id
    loop.run(2)
    loop.restart_agent(new)
    loop.run(22)
    seen = shown(loop, key)
    assert seen.state == "completed" and not seen.count_in_doubt and loop.reused_indices == 0
    assert 400 <= seen.delivered_pairs == len(loop.published[key, "A"]) < 600


def test_a_target_holds_at_the_ends_once_the_old_one_is_upgraded():
    loop = MixedLoop("D")
    key = loop.open("A", "D", target=400, **PAIRS).id
    loop.run(2)
    loop.too_old = ""
    loop.restart_agent("D")
    loop.run(8)
    seen = shown(loop, key)
    assert (seen.state, seen.delivered_pairs, seen.count_is_final) == ("completed", 400, True)


def test_an_end_that_knows_the_count_skips_no_index_when_its_partner_is_downgraded():
    loop = MixedLoop("")
    key = loop.open("A", "D", **PAIRS).id
    for too_old, restarted in (("", "A"), ("D", "D")):
        loop.run(2)
        loop.too_old = too_old
        loop.restart_agent(restarted)
    loop.run(2)
    account = loop.accounts["A"][key]
    assert not account.terms.is_agreed and account.pairs > 300 and account.skipped == 0


@pytest.mark.parametrize("is_restarted", [False, True])
@pytest.mark.parametrize("has_pairs", [False, True])
def test_no_final_count_is_awaited_from_an_old_end(has_pairs, is_restarted):
    loop = MixedLoop("D")
    request = loop.open("A", "D", **PAIRS)
    loop.decide()
    loop.run(int(has_pairs))
    loop.core.end(request, "closed")
    if is_restarted:
        loop.restart_controller()
    loop.run(17)
    seen = shown(loop, request.id)
    assert not (seen.count_in_doubt or seen.count_is_final)


@pytest.mark.parametrize("done", [Progress(), Progress(7, 2.0), Progress(7, 2.0, "s", 7, 2.0)])
def test_a_request_that_ended_under_an_earlier_release_stays_as_it_was_stored(done):
    loop = ClosedLoop(CHAIN, effort=0.02)
    stored = loop.open("A", "D", **PAIRS).stored
    stored = replace(stored, ending="closed", progress=done, sessions=("", ""))
    loop._start(Saved(requests=(stored,)))
    loop.run(17)
    assert loop.core.requests.find(stored.id).stored == stored
