import numpy as np
import pytest

from ebitflow.daemon.core.estimator import LinkEstimator
from ebitflow.physics.hardware import Hardware
from ebitflow_api.v1.telemetry import LinkReport
from networks import network

ETA = 0.995
USUAL = (0.02 / 3,) * 3


def feed(estimator, rng, reports, rate_hz=2000, errors=USUAL):
    """Return how often the estimate changed."""
    misread = 2 * ETA * (1 - ETA)
    shown = [sum(errors) - own for own in errors]
    changes = 0
    for _ in range(reports):
        probes = 20 if rate_hz else 0
        mismatches = tuple(int(rng.binomial(probes, e + misread - 2 * e * misread)) for e in shown)
        report = LinkReport(
            link="A-B",
            interval_s=1.0,
            rate_hz=float(rng.poisson(rate_hz)),
            probes=(probes,) * 3,
            mismatches=mismatches,
        )
        changes += estimator.add(report)
    return changes


@pytest.fixture(params=range(5))
def rng(request):
    return np.random.default_rng(request.param)


@pytest.fixture
def estimator():
    return LinkEstimator(network("AB", rate_hz=2000).links["A-B"], (Hardware(eta=ETA),) * 2)


def test_noise_alone_changes_nothing(estimator, rng):
    assert feed(estimator, rng, 1000) == 0


def test_a_cut_and_its_repair_each_show_in_one_report(estimator, rng):
    feed(estimator, rng, 100)
    feed(estimator, rng, 1, rate_hz=0)
    assert estimator.link.rate_hz == 0
    feed(estimator, rng, 1)
    assert estimator.link.rate_hz == 2000


def test_a_small_change_of_rate_is_found_in_time(estimator, rng):
    feed(estimator, rng, 100)
    assert feed(estimator, rng, 200, rate_hz=1900) < 12
    assert estimator.link.rate_hz == pytest.approx(1900, rel=0.01)


def heard(estimator, heralds):
    estimator.add(LinkReport(link="A-B", interval_s=1.0, rate_hz=float(heralds)))
    return estimator.link.rate_hz


@pytest.mark.parametrize("rate_hz", [0.05, 0.2, 2])
def test_a_link_that_has_slowed_stays_up_from_its_first_herald_until_it_is_cut(
    estimator, rng, rate_hz
):
    feed(estimator, rng, 10)
    heralds = rng.poisson(rate_hz, 2000)
    rates_hz = [heard(estimator, count) for count in heralds]
    assert all(rates_hz[heralds.nonzero()[0][0] :])
    assert rates_hz[-1] == pytest.approx(rate_hz, rel=0.4)
    assert [heard(estimator, 0) for _ in range(int(50 / rate_hz))][-1] == 0


def test_a_handful_of_bad_probes_raises_doubt_and_takes_nothing_down(estimator):
    bad = (1, 1, 1)
    for _ in range(2):
        estimator.add(
            LinkReport(link="A-B", interval_s=1.0, rate_hz=2000.0, probes=bad, mismatches=bad)
        )
    assert estimator.link.fidelity > 0.5 and estimator.doubt


def test_the_three_errors_are_estimated_apart_and_net_of_readout(estimator, rng):
    feed(estimator, rng, 50)
    feed(estimator, rng, 600, errors=(0.01, 0.03, 0.08))
    assert estimator.link.state == pytest.approx((0.88, 0.01, 0.03, 0.08), abs=0.012)
    feed(estimator, rng, 300)
    assert estimator.link.fidelity == pytest.approx(0.98, abs=0.005)


def test_a_link_that_has_recovered_soon_has_the_topologys_errors_again():
    link = network("AB", rate_hz=2000).links["A-B"]
    for seed in range(200):
        rng, estimator = np.random.default_rng(seed), LinkEstimator(link, (Hardware(eta=ETA),) * 2)
        feed(estimator, rng, 20)
        while estimator.link.state == link.state:
            feed(estimator, rng, 1, errors=(0.05,) * 3)
        feed(estimator, rng, 2, errors=(0.05,) * 3)
        feed(estimator, rng, 60)
        assert estimator.link.state == link.state, seed
