import csv
import os
import signal
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from distributed import LocalCluster

from ebitflow import Client
from ebitflow.demo.cluster import Cluster
from ebitflow.research.experiments import catalog
from ebitflow.research.experiments.designs import Size, table1
from ebitflow.research.experiments.journal import run_trials
from ebitflow.research.experiments.report import Panels
from ebitflow.research.experiments.trials import run_trial
from ebitflow.research.graphs import gabriel
from ebitflow.workers import Workers
from networks import network
from running import settled

TRIALS = [trial for trial in table1(Size(2, 1, quick=True)) if len(trial.lengths_km) < 5]


def results(rows):
    return [{key: value for key, value in row.items() if not key.endswith("_s")} for row in rows]


@pytest.fixture(scope="module")
def workers():
    with Workers(1) as pool:
        yield pool


@pytest.fixture(scope="module")
def dask():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 100}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        yield cluster


def test_a_gabriel_graph_joins_points_whose_circle_is_empty():
    topology = gabriel(40, 1)
    points = {name: np.array(node.position) for name, node in topology.nodes.items()}
    expected = {
        frozenset((a, b))
        for a, b in combinations(points, 2)
        if all((points[a] - p) @ (points[b] - p) >= 0 for p in points.values())
    }
    assert {frozenset(link.ends) for link in topology.links.values()} == expected


@pytest.mark.parametrize("name", catalog.EXPERIMENTS)
def test_each_experiment_writes_data_plots_and_a_report(tmp_path, workers, monkeypatch, name):
    experiment = catalog.EXPERIMENTS[name]

    def small(size):
        return [
            t
            for t in experiment.design(size)
            if len(t.lengths_km) < 7 and (t.lengths_km or t.method == "code")
        ]

    monkeypatch.setitem(catalog.EXPERIMENTS, name, experiment._replace(design=small))
    report = catalog.run_experiment(
        name, tmp_path, workers, samples=1, seed=1, quick=True
    ).read_text("utf-8")
    assert any(
        float(row["capacity_bps"]) > 0 for row in csv.DictReader((tmp_path / "results.csv").open())
    )
    plots = list(tmp_path.glob("*.png"))
    assert plots and all(f"({plot.name})" in report for plot in plots) and "| --- |" in report
    for plot in plots:
        lines = csv.DictReader(plot.with_suffix(".csv").read_text().splitlines())
        assert {"code", "ec-lp"} & {line["method"] for line in lines}


def test_a_legend_names_the_methods_of_every_panel(tmp_path):
    panels = Panels(2)
    for methods in (["code"], ["rate-dp", "code"]):
        axes = panels.next("x", "y")
        for method in methods:
            axes.plot([0, 1], label=method)
    panels.save(tmp_path / "plot.png")
    assert [text.get_text() for text in axes.figure.legends[0].texts] == ["code", "rate-dp"]


def test_a_baseline_over_its_size_shows_as_not_run():
    (row,) = run_trial(replace(TRIALS[2], resolution=10_000))
    assert "over the limit" in row["not_run"] and "capacity_bps" not in row


def test_an_interrupted_run_resumes(tmp_path, workers):
    journal, counts = tmp_path / "journal.jsonl", []
    whole = run_trials(TRIALS[:8], journal, workers, lambda done: None)
    journal.write_bytes(journal.read_bytes()[:-20])
    again = run_trials(TRIALS[:8], journal, workers, counts.append)
    assert counts == [7, 8] and results(again) == results(whole)


@pytest.mark.slow
def test_dask_gives_the_same_results_even_if_a_worker_is_killed(tmp_path, workers, dask):
    victims = [next(iter(dask.workers.values())).pid]

    def kill_one(done):
        if done >= 3 and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    with Workers(1, dask.scheduler_address) as remote:
        rows = run_trials(TRIALS, tmp_path / "dask.jsonl", remote, kill_one)
    assert not victims
    assert results(rows) == results(
        run_trials(TRIALS, tmp_path / "local.jsonl", workers, lambda done: None)
    )


@pytest.mark.slow
def test_the_controller_searches_on_dask(dask):
    with (
        Cluster(network("AB"), {"dask_scheduler": dask.scheduler_address}) as cluster,
        Client(cluster.address("controller")) as client,
    ):
        assert settled(client, client.open_request("A", "B")).planned_bps > 300
        assert "failed" not in cluster.services["controller"].log.read_text()
