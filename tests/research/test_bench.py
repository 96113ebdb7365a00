import json

import structlog

from ebitflow.research.bench import catalog
from ebitflow.research.bench.figure import Figure
from release.programs import Program


def test_a_benchmarks_log_stays_out_of_its_json(monkeypatch):
    def chatty():
        structlog.get_logger().warning("request r1 opened")
        yield Figure("pairs", 3.0, "Hz")

    monkeypatch.setitem(catalog.BENCHMARKS, "chatty", chatty)
    status, output, errors = Program().run("bench", "--only", "chatty", "--json")
    assert status == 0 and "pairs" in errors
    assert [figure["value"] for figure in json.loads(output)["figures"]] == [3.0]
