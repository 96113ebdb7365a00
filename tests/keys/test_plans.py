"""Key as the unit of a plan and of a request."""

import json
import re
from dataclasses import replace

import pytest
from typer.testing import CliRunner

from ebitflow import InputError, load_topology, plan
from ebitflow.cli import app
from ebitflow.client.types import request_status
from ebitflow.daemon.core.terms import Terms
from ebitflow.daemon.shell import status
from ebitflow.keyrate.forecast import ErrorRates, forecast
from ebitflow.planner.model.key import KeyGoal
from ebitflow.research.bench.closed_loop import ClosedLoop
from ebitflow.research.bench.key_plans import distilled_bps
from ebitflow_api.v1 import controller_pb2 as pb


def link(eta=1.0, rate_hz=1000, **figures):
    return {
        "hardware": {"eta": eta},
        "links": [{"a": "A", "b": "B", "rate_hz": rate_hz, **figures}],
    }


def key_plan(document, **options):
    return plan(load_topology(document), "A", "B", unit="key", effort=0.02, **options)


def test_the_forecast_has_uneven_errors_readout_and_probes():
    result = key_plan(link(0.99, errors=[0.002, 0.001, 0.01]))
    # An outcome differs if the pair's error flips it or one end misreads, and not both.
    in_x, in_z = (e + 2 * 0.99 * 0.01 * (1 - 2 * e) for e in (0.011, 0.003))
    assert (result.key.x_error_rate, result.key.z_error_rate) == pytest.approx((in_x, in_z))
    assert result.key.first_key_s == pytest.approx(100_000 / (1000 * 0.98 * 0.99))
    bits = forecast(100_000, ErrorRates(in_x, in_z), 1e-10).bits
    assert result.key.bps * result.key.first_key_s == pytest.approx(bits)
    assert result.measure == "random"


def test_small_blocks_call_for_purification_where_large_ones_do_not():
    small, large = (key_plan(link(fidelity=0.94), block_pairs=n) for n in (8000, 10**6))
    assert large.fidelity == pytest.approx(0.94) and small.fidelity > 0.95
    assert 0 < small.key.bps < large.key.bps


@pytest.mark.parametrize(("rate_hz", "is_used"), [(30, True), (3000, False)])
def test_poor_pairs_join_good_ones_only_where_the_pooled_block_gains(rate_hz, is_used):
    """Without repeaters' gates, nothing can be purified. Alone, the poor link gives some key."""
    links = [
        {"id": "good", "a": "A", "b": "B", "rate_hz": rate_hz, "fidelity": 0.999},
        {"id": "poor", "a": "A", "b": "B", "rate_hz": 1000, "fidelity": 0.9},
    ]
    result = key_plan({"hardware": {"eta": 1, "p2": 0.5}, "links": links})
    assert ("poor" in {load.link for load in result.links}) == is_used
    assert result.key.bps >= key_plan({"hardware": {"eta": 1}, "links": links[:1]}).key.bps


def test_interpolated_values_are_the_forecasts():
    for in_x, in_z in ((0.0, 0.0), (0.0131, 0.0507), (0.0749, 0.0711), (0.1, 0.1)):
        value = KeyGoal().value((1 - in_x - in_z, in_z, 0.0, in_x))
        exact = forecast(100_000, ErrorRates(in_x, in_z), 1e-10).bits / 100_000
        assert value == pytest.approx(exact, abs=5e-4)


def test_a_network_without_key_is_a_plan_of_zero_that_names_the_fidelity_needed():
    def unpurified(fidelity):
        return key_plan(link(fidelity=fidelity) | {"hardware": {"p2": 0.5}}, block_pairs=20_000)

    result = unpurified(0.88)
    assert (result.key.bps, result.key.first_key_s, result.protocols) == (0, None, ())
    needed = float(re.search(r"20,000 pairs give key \((0\.\d+) for Werner", result.reason)[1])
    assert unpurified(needed).key.bps > 0 == unpurified(needed - 0.002).key.bps
    assert "readout errors" in key_plan(link(0.9, fidelity=0.99)).reason


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--unit key --block-pairs 2000", "the smallest block that does has"),
        ("--unit key --block-pairs 20000000", "write a whole number from"),
        ("--block-pairs 20000", "block_pairs is for the unit key"),
        ("--unit key --measure Z", "key needs random"),
        ("--unit key --pairs", "--pairs contradicts"),
        ("--unit key --strategy ec-lp", "not a request's terms"),
        ("--unit keys", "one of bits, pairs, key"),
    ],
)
def test_bad_options_are_refused_with_the_cause(tmp_path, options, cause):
    (file := tmp_path / "net.json").write_text(json.dumps(link()))
    with pytest.raises(InputError, match=cause):
        app(["plan", str(file), "A", "B", *options.split()], standalone_mode=False)


def test_the_command_prints_the_key_and_its_plan_can_be_verified(tmp_path):
    (file := tmp_path / "net.json").write_text(json.dumps(link()))
    command = ["plan", str(file), "A", "B", "--unit", "key", "--effort", "0.02"]
    assert "key bit/s" in CliRunner().invoke(app, command).stdout
    (saved := tmp_path / "plan.json").write_text(
        CliRunner().invoke(app, [*command, "--json"]).stdout
    )
    assert json.loads(saved.read_text())["key"].keys() >= {
        "bps",
        "block_pairs",
        "bias",
        "first_key_s",
    }
    assert (
        CliRunner().invoke(app, ["verify", str(file), str(saved), "--shots=10000"]).exit_code == 0
    )


def test_agents_get_a_request_for_key_as_one_for_pairs_measured_at_random():
    asked = pb.Terms(source="A", destination="B", unit=pb.UNIT_KEY, target=9000, bias=0.7)
    terms = Terms.from_proto(asked, topology := load_topology(link()))
    assert Terms.from_proto(terms.to_proto(), topology) == terms
    for_pairs = replace(terms, unit="pairs", min_fidelity=0.9)
    given = [t.for_end("A", "r", "", 1.0, is_agreed=True) for t in (terms, for_pairs)]
    assert given[0] == given[1] and given[0].measure == "random"
    asked.block_pairs = 2000
    with pytest.raises(InputError, match="so few give no key"):
        Terms.from_proto(asked, topology)


def test_a_request_for_key_gives_what_its_status_forecasts():
    loop = ClosedLoop(load_topology(link(0.995, 4000, fidelity=0.995)), effort=0.02)
    request = loop.open("A", "B", unit="key", measure="random", block_pairs=20_000)
    loop.decide()
    expected = request_status(status.request_status(request)).key
    loop.core.end(request, "closed")
    assert expected.first_key_s == pytest.approx(20_000 / (4000 * 0.98 * 0.99), rel=0.01)
    assert next(distilled_bps(loop, ("A", "B"), expected)) == pytest.approx(expected.bps, rel=0.15)
