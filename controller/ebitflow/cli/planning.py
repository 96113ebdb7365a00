"""The commands that work on a topology, with no network running."""

import json
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from ebitflow.cli import options
from ebitflow_api.errors import InputError

app = typer.Typer()


_Strategy = Annotated[str, Option(help="optimal, code, or a baseline: ec-lp, rate-lp, rate-dp.")]
_Paths = Annotated[int, Option(help="N: how many shortest paths CODE tries.")]
_Top = Annotated[int, Option(help="K: how many of those it keeps.")]
_Resolution = Annotated[int, Option(help="Its fidelity buckets on [0.5, 1].")]
_FidelityFloor = Annotated[float, Option(help="For rate-lp and rate-dp.")]
_Effort = Annotated[float, Option(help="Scales the work that the search may do.")]
_TimeLimit = Annotated[
    float | None, Option(metavar="SECONDS", help="Stop the search with its best plan so far.")
]
_MinFidelity = Annotated[float, Option(help="Use no protocol below this fidelity.")]
_Measure = Annotated[
    str | None,
    Option(
        metavar="X|Y|Z|random", help="For ends that measure their qubits, and do not keep them."
    ),
]


@app.command()
def plan(
    topology: options.TopologySource,
    source: options.Source,
    destination: options.Destination,
    strategy: _Strategy = "optimal",
    state_model: options.StateModel = None,
    profile: options.Profile = None,
    default_length_km: options.DefaultLength = None,
    columns: options.Columns = None,
    paths: _Paths = 10,
    top: _Top = 3,
    resolution: _Resolution = 100,
    fidelity_floor: _FidelityFloor = 0.87,
    effort: _Effort = 1.0,
    time_limit: _TimeLimit = None,
    unit: options.Unit = None,
    pairs: Annotated[
        bool, Option("--pairs", help="Plan for the most pairs at --min-fidelity, and not bits.")
    ] = False,
    min_fidelity: _MinFidelity = 0.0,
    measure: _Measure = None,
    block_pairs: options.BlockPairs = None,
    bound: Annotated[
        bool, Option("--bound", help="Prove an upper bound for a Werner plan.")
    ] = False,
    plot: Annotated[Path | None, Option(help="Draw it into an .svg or .png file.")] = None,
    as_json: options.Json = False,
) -> None:
    """Find the protocols that yield the most private bits per second.

    Ctrl-C stops the search and prints the best plan so far.
    """
    network = options.load(topology, profile, default_length_km, columns)
    network.end_nodes(source, destination)
    if plot and (plot.suffix.lower() not in (".svg", ".png") or not plot.parent.is_dir()):
        raise InputError(f"--plot {plot}: name an .svg or .png file in a folder that exists")
    from ebitflow.cli.plan_text import plan_text
    from ebitflow.cli.progress import LongWork
    from ebitflow.planner import planning

    work = LongWork("Planning")
    result = work.run(
        lambda: planning.plan(
            network,
            source,
            destination,
            strategy=strategy,
            state_model=state_model,
            paths=paths,
            top=top,
            resolution=resolution,
            fidelity_floor=fidelity_floor,
            effort=effort,
            time_limit_s=time_limit,
            stop=work.stop,
            bound=bound,
            unit=options.unit_of(unit, pairs),
            min_fidelity=min_fidelity,
            measure=measure,
            block_pairs=block_pairs,
        )
    )
    if bound and result.upper_bound_bps is None:
        options.warn("a bound needs --state-model werner, ideal memories and time to finish")
    print(result.to_json() if as_json else plan_text(result))
    if plot:
        from ebitflow.cli.plan_picture import draw_plan

        draw_plan(network, result, plot)


@app.command()
def simulate(
    topology: options.TopologySource,
    source: options.Source,
    destination: options.Destination,
    pairs: Annotated[
        int | None, Option(metavar="N", help="Run until this many are delivered; 5000 by default.")
    ] = None,
    seconds: Annotated[float | None, Option(help="Or for this long in virtual time.")] = None,
    seed: Annotated[int, Option(help="The same seed gives the same run.")] = 0,
    backend: Annotated[str, Option(help="The physical layer: builtin or sequence.")] = "builtin",
    unit: Annotated[
        str, Option(help="What to plan for: bits, pairs at --min-fidelity, or key.")
    ] = "bits",
    min_fidelity: _MinFidelity = 0.0,
    measure: _Measure = None,
    block_pairs: options.BlockPairs = None,
    strategy: _Strategy = "optimal",
    state_model: options.StateModel = None,
    profile: options.Profile = None,
    default_length_km: options.DefaultLength = None,
    columns: options.Columns = None,
    paths: _Paths = 10,
    top: _Top = 3,
    resolution: _Resolution = 100,
    fidelity_floor: _FidelityFloor = 0.87,
    effort: _Effort = 1.0,
    time_limit: _TimeLimit = None,
    as_json: options.Json = False,
) -> None:
    """Plan, and measure what the agents' own executors deliver in virtual time.

    Ctrl-C ends the run and prints what it has.
    """
    network = options.load(topology, profile, default_length_km, columns)
    network.end_nodes(source, destination)
    from ebitflow.cli.plan_text import simulation_text
    from ebitflow.cli.progress import LongWork
    from ebitflow.simulation import run

    work = LongWork("Planning")
    result = work.run(
        lambda: run.simulate(
            network,
            source,
            destination,
            pairs=pairs,
            seconds=seconds,
            seed=seed,
            backend=backend,
            strategy=strategy,
            state_model=state_model,
            paths=paths,
            top=top,
            resolution=resolution,
            fidelity_floor=fidelity_floor,
            effort=effort,
            time_limit_s=time_limit,
            unit=unit,
            min_fidelity=min_fidelity,
            measure=measure,
            block_pairs=block_pairs,
            stop=work.stop,
            progress=lambda done: work.show("Simulating", done),
        )
    )
    print(result.to_json() if as_json else simulation_text(result))


@app.command()
def compare(
    topology: options.TopologySource,
    source: options.Source,
    destination: options.Destination,
    profile: options.Profile = None,
    default_length_km: options.DefaultLength = None,
    columns: options.Columns = None,
    as_json: options.Json = False,
) -> None:
    """Set all strategies side by side for one pair."""
    from ebitflow.cli.comparison import compare_strategies, comparison_text
    from ebitflow.cli.progress import LongWork

    network = options.load(topology, profile, default_length_km, columns)
    ends = network.end_nodes(source, destination)
    entries = LongWork("Comparing").run(lambda: compare_strategies(network, *ends))
    print(json.dumps(entries, indent=1) if as_json else comparison_text(entries))


@app.command()
def verify(
    topology: options.TopologySource,
    plan_file: Annotated[Path, Argument(metavar="PLAN.json", help="From `ebitflow plan --json`.")],
    profile: options.Profile = None,
    default_length_km: options.DefaultLength = None,
    columns: options.Columns = None,
    shots: Annotated[
        int, Option(min=10_000, max=10**9, help="Samples of each circuit.")
    ] = 1_000_000,
    seed: Annotated[int, Option(min=0)] = 0,
    as_json: options.Json = False,
) -> None:
    """Run a plan's circuits in Stim and test its claims. Exits 1 if one is false."""
    from dataclasses import asdict

    from ebitflow.cli.progress import LongWork
    from ebitflow.planner.evidence import verify as verifying
    from ebitflow.planner.planfile import read_plan
    from ebitflow.tables import table

    network, saved = read_plan(
        plan_file, lambda own: options.load(topology, profile or own, default_length_km, columns)
    )
    checks = LongWork("Sampling").run(lambda: verifying.verify(network, saved, shots, seed))
    false = [check for check in checks if not check.holds]
    if as_json:
        entries = [asdict(check) | {"holds": check.holds} for check in checks]
        print(json.dumps({"holds": not false, "checks": entries}, indent=1))
    else:
        rows = (
            (
                check.subject,
                "at most " * check.is_limit + f"{check.claimed:.6g}",
                f"{check.sampled:.6g} ± {check.margin:.2g}",
                f"{check.exact:.6g}",
                "holds" if check.holds else "FALSE",
            )
            for check in checks
        )
        print(
            table(
                ("", "Claimed", f"Sampled ({verifying.CONFIDENCE:.1%})", "Exact", ""), rows, "<>>><"
            )
        )
        print(f"{len(false)} of {len(checks)} claims are false." if false else "The plan holds.")
    raise typer.Exit(bool(false))
