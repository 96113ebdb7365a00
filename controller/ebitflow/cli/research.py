"""The commands that run experiments and benchmarks."""

import io
import json
import os
import sys
from contextlib import redirect_stdout
from dataclasses import asdict
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from ebitflow_api.errors import InputError

app = typer.Typer()


def _require_extra() -> None:
    if not (find_spec("scipy") and find_spec("psutil")):
        raise InputError("this command needs the extra: pip install '.[experiments]'")


@app.command()
def experiment(
    name: Annotated[
        str,
        Argument(
            metavar="NAME",
            help="all, or intro, table1, path-length, floor, resolution, network-size.",
        ),
    ],
    out: Annotated[Path, Option(help="Each experiment gets a folder in here.")] = Path("results"),
    quick: Annotated[bool, Option("--quick", help="Few and small trials.")] = False,
    samples: Annotated[
        int | None, Option(min=1, help="Per point. The default is the paper's.")
    ] = None,
    seed: Annotated[int, Option(min=0)] = 1,
    workers: Annotated[int | None, Option(min=1, help="Local processes; one per core.")] = None,
    scheduler: Annotated[str | None, Option(help="A Dask scheduler's address, instead.")] = None,
) -> None:
    """Rerun an experiment of the paper. Run it again to resume."""
    _require_extra()
    from ebitflow.reading.fields import choice
    from ebitflow.research.experiments.catalog import EXPERIMENTS, run_experiment
    from ebitflow.workers import Workers

    name = choice(name, "the experiment", ["all", *EXPERIMENTS])
    with Workers(workers or os.cpu_count() or 1, scheduler) as pool:
        for each in EXPERIMENTS if name == "all" else [name]:
            print(
                run_experiment(each, out / each, pool, samples=samples, seed=seed, quick=quick),
                flush=True,
            )


@app.command()
def bench(
    only: Annotated[
        list[str] | None,
        Option(
            help="Any of outer, dp, inner, resolve, emulation, hardware, reaction, rules, "
            "sharing, requests, fleet, startup, stream, probes, restart, reading, reconciliation, "
            "keys, keys-large, key-plans, key-forecast, first-key, sequence."
        ),
    ] = None,
    out: Annotated[Path | None, Option(help="Also write the JSON to this file.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
) -> None:
    """Measure speed against its targets. Run it on an idle machine."""
    _require_extra()
    from ebitflow.reading.fields import choice
    from ebitflow.research.bench.catalog import BENCHMARKS
    from ebitflow.research.machine import describe_machine

    figures, shown = [], sys.stderr if as_json else sys.stdout
    for name in [choice(name, "--only", BENCHMARKS) for name in only or BENCHMARKS]:
        # A controller in virtual time logs every event to standard output.
        with redirect_stdout(io.StringIO()):
            for figure in BENCHMARKS[name]():
                figures.append(asdict(figure) | {"benchmark": name, "met": figure.is_met})
                print(figure, file=shown, flush=True)
    document = json.dumps(
        {"version": 1, "machine": describe_machine(), "figures": figures}, indent=1
    )
    if out:
        out.write_text(document + "\n")
    print(document if as_json else f"On {describe_machine()}.")
