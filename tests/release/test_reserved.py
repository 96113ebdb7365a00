"""Released agents and drivers on reserved qubits, which are few and decay.

    A - b - C - d - E     Clean links and swaps that may fail, so that few wrong pairs show.
    F - g - H - i         The same with a short t_cut, which frees what a stopped agent held.
    K - l - M             Noisy links, which need purification.
    P - q - R - s         Short lives and uneven rates, so that pairs are cut off.
    W - X - Y - Z         On the released `ReservingDriver`.

The nodes in lower case run the released agent, and A, C and E have rules on their devices.
Two qubits are too few for a repeater in batches.
"""

import pytest

from release import mixed, observed
from release.facts import FIRST_RELEASE, RELEASES
from running import settled, status_when, until

pytestmark = pytest.mark.slow

NEW, OLD, DRIVEN = "ACEFHKMPR", "BDGILQS", "WXYZ"
# With a t_cut of 100 s, a leaked qubit stops its node for longer than a test waits.
_MEMORIES = {
    "ABCDE": {"memory_qubits": 2, "t2_s": 60, "t_cut_s": 100, "swap_success": 0.9, "rule_s": 1e-5},
    "FGHI": {"memory_qubits": 2, "t2_s": 60, "t_cut_s": 3},
    "KLM": {"memory_qubits": 6, "t2_s": 60, "t_cut_s": 100},
    "PQRS": {"memory_qubits": 4, "t2_s": 1, "t_cut_s": 100},
    DRIVEN: {"memory_qubits": 4, "t2_s": 60, "t_cut_s": 30},
}
_RATES_HZ = dict.fromkeys(("AB", "BC", "CD", "DE", "FG", "GH", "HI", "PQ", "RS"), 400)
_RATES_HZ |= dict.fromkeys(("WX", "XY", "YZ"), 100) | {"QR": 20}
TOPOLOGY = {
    "hardware": {"p1": 1, "p2": 1, "eta": 1, "tick_s": 0.004},
    "nodes": [{"name": n, "hardware": own} for names, own in _MEMORIES.items() for n in names],
    "links": [
        *({"a": a, "b": b, "rate_hz": hz, "fidelity": 1} for (a, b), hz in _RATES_HZ.items()),
        *observed.links(["KL", "LM"]),
    ],
}
CLEAN = 0.994
"""Of a pair from perfect links, whose qubits with a T2 of a minute have waited 0.7 s in all."""
LOW_FLOOR = 0.8
"""A busy machine's probes can understate a link for a while, and must not block the request."""

RUNS = [
    pytest.param("AC", id="repeater"),
    pytest.param("BC", id="first end"),
    pytest.param("AB", id="second end"),
    pytest.param("BD", id="both ends"),
    pytest.param("BE", id="first end and one of two repeaters"),
    pytest.param("AD", id="second end and one of two repeaters"),
    pytest.param("AE", id="two of three repeaters"),
]


@pytest.fixture(scope="module", params=[r for r in RELEASES if r != FIRST_RELEASE])
def release(request):
    return request.param


@pytest.fixture(scope="module")
def cluster(old_program):
    with mixed.MixedCluster(TOPOLOGY, NEW, OLD, old_program) as running:
        yield running


@pytest.fixture
def client(cluster):
    with cluster.client() as connected:
        yield connected


def open_pairs(client, ends, floor):
    return settled(client, client.open_request(*ends, unit="pairs", min_fidelity=floor))


@pytest.mark.usefixtures("needs_old_program")
class TestReleasedAgents:
    @pytest.mark.parametrize("ends", RUNS)
    def test_they_swap_and_hand_over_beside_new_ones(self, cluster, client, ends):
        status = open_pairs(client, ends, LOW_FLOOR)
        mixed.check_delivery(cluster, client, status, CLEAN, pace=1 / 3)

    @pytest.mark.parametrize(("ends", "floor"), [("KL", 0.98), ("LM", 0.98), ("KM", 0.96)])
    def test_they_purify_with_new_ones(self, cluster, client, ends, floor):
        status = open_pairs(client, ends, floor)
        assert all(protocol.purifications for protocol in status.protocols)
        mixed.check_delivery(cluster, client, status, CLEAN * floor, pace=1 / 3)

    @pytest.mark.parametrize(
        ("ends", "measure", "fidelity", "floor"),
        [
            ("AB", "Z", CLEAN, LOW_FLOOR),
            ("BD", "X", CLEAN, LOW_FLOOR),
            ("AD", "Y", CLEAN, LOW_FLOOR),
            ("BE", "random", CLEAN, LOW_FLOOR),
            ("KL", "X", 0.97, 0.97),
            ("LM", "random", 0.97, 0.97),
        ],
    )
    def test_they_measure_keep_to_a_target_and_replay(self, client, ends, measure, fidelity, floor):
        mixed.check_measured_target(client, ends, measure, fidelity, floor)

    @pytest.mark.parametrize("ends", ["PS", "QS", "PR"])
    def test_they_cut_off_pairs_with_new_ones(self, client, ends):
        # Ends that measure do so at birth, so a busy machine does not let their qubits decay.
        mixed.check_measured_target(client, ends, "X", fidelity=0.9, target=60)

    @pytest.mark.parametrize("ends", ["AD", "BE"])
    def test_they_agree_with_a_new_end_on_a_final_count(self, client, ends):
        mixed.check_final_count(client, ends)

    @pytest.mark.parametrize("restarted", [OLD, NEW], ids=["old", "new"])
    def test_a_request_goes_on_when_one_kind_restarts(self, cluster, client, restarted):
        request = open_pairs(client, "FI", LOW_FLOOR)
        before = status_when(client, request, lambda s: s.delivered_pairs >= 50).delivered_pairs
        cluster.start_agents(*restarted)
        until(lambda: cluster.agents_are_up(client))
        status = settled(client, request)
        mixed.check_delivery(cluster, client, status, CLEAN, pace=1 / 3, pairs=100)
        assert all(next(client.pairs(request.id, end)).index >= before for end in "FI")


@pytest.fixture
def with_driver(release, tmp_path):
    return mixed.with_driver(release, "reserving_driver:IdealReservingDriver", tmp_path)


def test_a_released_reserving_driver_conforms(with_driver):
    assert "reservations" in mixed.check_conformance(with_driver, DRIVEN[:3])


def test_a_released_reserving_driver_delivers_right_pairs(with_driver, cluster, client, tmp_path):
    with mixed.witnessed(with_driver, cluster, DRIVEN, tmp_path) as log:
        mixed.check_witnessed(client, "WZ", log, "reservation")
        mixed.check_measured_target(client, "WZ", "Y", 1.0, LOW_FLOOR, target=60)
