"""Turns each experiment's rows into its report's paragraphs, plots and tables."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ebitflow.research.experiments.designs import OPTIMAL_EVERY, PROFILES
from ebitflow.research.experiments.published import COLUMNS, TABLE_1
from ebitflow.research.experiments.report import (
    Panels,
    by_method,
    colour,
    confidence,
    draw_methods,
    levels,
    markdown,
    mean,
    number,
    percentiles,
    points,
    save_table,
    select,
    values,
)
from ebitflow.research.experiments.trials import METHODS, Row

_CAPACITY = "Private bit/s"
_TIMES = {"solver_s": "Solver time (s)", "server_s": "Server time (s)"}


def _with_interval(rows: list[Row]) -> str:
    if not (found := values(rows, "capacity_bps")):
        return "not run"
    middle, _, high = confidence(found)
    return f"{number(middle)} ± {number(high - middle)}"


def _save_capacities(rows: Sequence[Row], across: str, path: Path) -> None:
    lines = []
    for labels, own in points(rows, across):
        middle, _, high = confidence(values(own, "capacity_bps"))
        lines.append(labels | {"mean_bps": middle, "interval_95_bps": high - middle})
    save_table(path, lines)


def _medians_ms(rows: list[Row]) -> dict[str, float]:
    found = {part: values(rows, f"{part}_s") for part in ("server", "solver")}
    return {f"median_{part}_ms": 1e3 * percentiles(s)[0] for part, s in found.items() if s}


def _median_times(rows: list[Row]) -> str:
    return " + ".join(map(number, _medians_ms(rows).values())) or "not run"


def _times(rows: Sequence[Row], folder: Path, across: str, label: str) -> Iterator[str]:
    panels = Panels(2)
    for key, name in _TIMES.items():
        axes = panels.next(label, name, "Median, and 1st to 99th percentile")
        draw_methods(axes, rows, across, key, percentiles)
        axes.set_yscale("log")
        if across == "resolution":
            axes.set_xscale("log")
        else:
            axes.locator_params(axis="x", integer=True)
    yield "Median server time + solver time in ms:"
    yield by_method(rows, across, label, _median_times)
    plot = folder / f"time-by-{across.replace('_', '-')}.png"
    lines = ({**labels, **_medians_ms(own)} for labels, own in points(rows, across))
    save_table(plot.with_suffix(".csv"), lines)
    yield panels.save(plot)


def _relative(rows: Sequence[Row], method: str) -> list[Row]:
    """Each row's capacity as a multiple of `method`'s on the same path."""
    base = {
        (row["path_nodes"], row["sample"]): capacity
        for row in select(rows, method=method)
        for capacity in values([row], "capacity_bps")
    }
    return [
        row | {"relative": capacity / base[row["path_nodes"], row["sample"]]}
        for row in rows
        for capacity in values([row], "capacity_bps")
        if base.get((row["path_nodes"], row["sample"]))
    ]


def intro(rows: Sequence[Row], folder: Path) -> Iterator[str]:
    keys = {"rate_hz": "Pairs/s", "fidelity": "Fidelity", "capacity_bps": _CAPACITY}
    yield "Four links of 70 km. The two extremes are the fastest and the best of CODE's protocols."
    yield markdown(
        ["Profile", "Aim", *keys.values()],
        (
            [str(r["profile"]), str(r["method"]), *(number(mean([r], key)) for key in keys)]
            for r in rows
        ),
    )
    panels = Panels(3)
    for key, label in keys.items():
        axes = panels.next(label, "")
        for offset, profile in zip((-0.2, 0.2), PROFILES, strict=True):
            own = select(rows, profile=profile)
            axes.barh(np.arange(len(own)) + offset, values(own, key), 0.4, label=profile)
        axes.set_yticks(range(len(own)), [row["method"] for row in own])
        axes.invert_yaxis()
    lines = ({key: row[key] for key in ("profile", "method", *keys)} for row in rows)
    save_table(folder / "intro.csv", lines)
    yield panels.save(folder / "intro.png")


def table1(rows: Sequence[Row], folder: Path) -> Iterator[str]:
    yield (
        "Means over paths of a 1,000-node Gabriel graph with links of 20 to 150 km. Published "
        "figures are in brackets. Unrounded is what a baseline's protocols would really yield."
    )
    header = ["Nodes", "Method", "Pairs/s", "Fidelity", _CAPACITY, "Swaps", "Purifications"]
    header += ["Ensembles", "Over rate-dp", "Unrounded bit/s"]
    panels = Panels(2)
    for profile in PROFILES:
        own = select(rows, profile=profile)
        lines = [_table_line(own, int(n), m) for n in levels(own, "path_nodes") for m in METHODS]
        yield f"Under `{profile}`:"
        yield markdown(header, lines)
        axes = panels.next("Nodes on the path", _CAPACITY, f"{profile}: mean and 95 % interval")
        draw_methods(axes, own, "path_nodes", "capacity_bps", confidence)
        published = [
            (nodes, row[2]) for (nodes, method), row in TABLE_1.items() if method == "code"
        ]
        axes.plot(*zip(*published, strict=True), "k*", label="code, published")
        axes.set_yscale("log")
    save_table(folder / "table1.csv", _means_and_published(rows))
    yield panels.save(folder / "table1.png")


def _means_and_published(rows: Sequence[Row]) -> Iterator[dict[str, object]]:
    for profile in PROFILES:
        for labels, own in points(select(rows, profile=profile), "path_nodes"):
            means = {key: mean(own, key) for key in (*COLUMNS, "unrounded_bps")}
            theirs = TABLE_1.get((int(levels(own, "path_nodes")[0]), str(labels["method"])), ())
            published = {f"published_{k}": v for k, v in zip(COLUMNS, theirs, strict=False)}
            yield {"profile": profile, **labels, **means, **published}


def _gain(ratio: float) -> str:
    return f"{ratio - 1:+.0%}" if ratio < 10 else f"{number(ratio)}x"


def _table_line(rows: Sequence[Row], nodes: int, method: str) -> list[str]:
    own = select(rows, path_nodes=nodes, method=method)
    cells = [number(mean(own, key)) if values(own, key) else "-" for key in COLUMNS]
    base = mean(select(rows, path_nodes=nodes, method="rate-dp"), "capacity_bps")
    cells.append(_gain((mean(own, "capacity_bps") or 0) / base) if base else "-")
    if published := TABLE_1.get((nodes, method)):
        theirs = [*map(number, published), _gain(published[2] / TABLE_1[nodes, "rate-dp"][2])]
        cells = [f"{ours} ({other})" for ours, other in zip(cells, theirs, strict=True)]
    return [str(nodes), method, *cells, number(mean(own, "unrounded_bps"))]


def path_length(rows: Sequence[Row], folder: Path) -> Iterator[str]:
    label, panels = "Nodes on the path", Panels(2)
    yield "Paths of a 1,000-node Gabriel graph with its own distances. Mean bit/s ± 95 % interval:"
    yield by_method(rows, "path_nodes", label, _with_interval)
    for data, key, name in (
        (rows, "capacity_bps", _CAPACITY),
        (_relative(rows, "ec-lp"), "relative", "Multiple of ec-lp on the same path"),
    ):
        axes = panels.next(label, name, "Mean and 95 % interval")
        draw_methods(axes, data, "path_nodes", key, confidence)
        axes.set_yscale("log", nonpositive="mask")
        axes.locator_params(axis="x", integer=True)
    _save_capacities(rows, "path_nodes", folder / "capacity-by-path-nodes.csv")
    yield panels.save(folder / "capacity-by-path-nodes.png")
    yield from _times(rows, folder, "path_nodes", label)


def floor(rows: Sequence[Row], folder: Path) -> Iterator[str]:
    relative, panels = _relative(rows, "code"), Panels(2)
    tops: dict[str, tuple[float | None, ...]] = {}
    curve = panels.next(
        "Fidelity floor", "Multiple of code on the same path", "Mean and 95 % interval"
    )
    counts = panels.next("Best floor of a path", "Paths", "The highest, where several tie")
    draw_methods(curve, relative, "floor", "relative", confidence)
    for method in METHODS:
        own = select(relative, method=method)
        if not (floors := levels(own, "floor")):
            curve.axhline(mean(own, "relative"), color=colour(method), label=method, linestyle="--")
            tops[method] = None, mean(own, "relative"), None
            continue
        best = [
            max(zip(values(path, "relative"), values(path, "floor"), strict=True))
            for path in (select(own, sample=sample) for sample in levels(own, "sample"))
        ]
        edges = np.arange(0.8125, 1, 0.005)
        counts.hist([f for _, f in best], edges, color=colour(method), alpha=0.6)
        top, at = max((mean(select(own, floor=f), "relative") or 0.0, f) for f in floors)
        tops[method] = at, top, sum(r for r, _ in best) / len(best)
    curve.set_yscale("symlog", linthresh=1, linscale=2)
    curve.set_ylim(bottom=0)
    curve.set_yticks(ticks := (0, 0.25, 0.5, 0.75, 1, 2, 4), map(str, ticks))
    yield "Paths of 3 to 11 nodes, and floors from 0.815 to 0.995. The paper's best floor is 0.87."
    yield markdown(
        ["Method", "Best floor", "Multiple of code", "With each path's best floor"],
        ([method, *("-" if f is None else number(f) for f in row)] for method, row in tops.items()),
    )
    columns = ("best_floor", "multiple_of_code", "with_each_paths_best_floor")
    save_table(
        folder / "capacity-by-floor.csv",
        ({"method": m, **dict(zip(columns, row, strict=True))} for m, row in tops.items()),
    )
    yield panels.save(folder / "capacity-by-floor.png")


def resolution(rows: Sequence[Row], folder: Path) -> Iterator[str]:
    yield "Paths of 6 nodes. `optimal` only starts at the resolution. Mean bit/s ± 95 % interval:"
    yield by_method(rows, "resolution", "Resolution", _with_interval)
    panels = Panels(2)
    for data, key, name in (
        (rows, "capacity_bps", _CAPACITY),
        (_relative(rows, "optimal werner"), "relative", "Share of optimal werner on the same path"),
    ):
        axes = panels.next("Resolution", name, "Mean and 95 % interval")
        draw_methods(axes, data, "resolution", key, confidence)
        axes.set_xscale("log")
    _save_capacities(rows, "resolution", folder / "capacity-by-resolution.csv")
    yield panels.save(folder / "capacity-by-resolution.png")
    yield from _times(rows, folder, "resolution", "Resolution")


def network_size(rows: Sequence[Row], folder: Path) -> Iterator[str]:
    yield (
        "Random pairs in Gabriel graphs, with the three shortest paths for `code`. "
        f"`optimal` runs on every {OPTIMAL_EVERY}th pair."
    )
    yield from _times(rows, folder, "network_nodes", "Nodes in the network")
