"""The parts that reports are made of: selections of rows, Markdown tables and plots."""

import csv
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import t as student

from ebitflow.research.experiments.trials import METHODS, Row

Spread = Callable[[Sequence[float]], tuple[float, float, float]]
"""Values to a middle, with a low and a high."""


def select(rows: Iterable[Row], **labels: object) -> list[Row]:
    return [row for row in rows if all(row.get(key) == value for key, value in labels.items())]


def values(rows: Iterable[Row], key: str) -> list[float]:
    return [value for row in rows if isinstance(value := row.get(key), int | float)]


def levels(rows: Iterable[Row], key: str) -> list[float]:
    return sorted(set(values(rows, key)))


def mean(rows: Iterable[Row], key: str) -> float | None:
    found = values(rows, key)
    return sum(found) / len(found) if found else None


def confidence(found: Sequence[float]) -> tuple[float, float, float]:
    """The mean and its 95 % interval."""
    middle, count = float(np.mean(found)), len(found)
    if count < 2:
        return middle, middle, middle
    margin = float(student.ppf(0.975, count - 1) * np.std(found, ddof=1)) / math.sqrt(count)
    return middle, middle - margin, middle + margin


def percentiles(found: Sequence[float]) -> tuple[float, float, float]:
    """The median, and the 1st and 99th percentiles."""
    middle, low, high = np.percentile(found, (50, 1, 99)).tolist()
    return middle, low, high


def number(value: float | None) -> str:
    if value is None:
        return "not run"
    return (
        f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}" if abs(value) < 999.5 else "1,000"
    )


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def save_table(path: Path, lines: Iterable[Mapping[str, object]]) -> None:
    """Write CSV, with figures rounded to five digits. None is an empty cell."""
    rounded = [
        {key: f"{cell:.5g}" if isinstance(cell, float) else cell for key, cell in line.items()}
        for line in lines
    ]
    with path.open("w", newline="") as file:
        header = list(dict.fromkeys(key for line in rounded for key in line))
        writer = csv.DictWriter(file, header, lineterminator="\n")
        writer.writeheader()
        writer.writerows(rounded)


def points(rows: Sequence[Row], across: str) -> Iterator[tuple[dict[str, object], list[Row]]]:
    """The labels and the rows of each method at each level of `across`, where it has run."""
    for level in levels(rows, across):
        for method in METHODS:
            if values(own := select(rows, method=method, **{across: level}), "capacity_bps"):
                yield {across: level, "method": method}, own


def by_method(
    rows: Sequence[Row], across: str, label: str, cell: Callable[[list[Row]], str]
) -> str:
    """A table with a line for each level of `across` and a column for each method."""
    methods = [method for method in METHODS if select(rows, method=method)]
    lines = (
        [
            f"{level:g}",
            *(cell(select(rows, method=method, **{across: level})) for method in methods),
        ]
        for level in levels(rows, across)
    )
    return markdown([label, *methods], lines)


class Panels:
    """A row of plots in one file. A method has the same colour in every plot."""

    def __init__(self, count: int) -> None:
        self._figure = Figure(figsize=(5.2 * count, 4.2), layout="constrained")
        self._axes = iter(self._figure.subplots(1, count, squeeze=False)[0])

    def next(self, xlabel: str, ylabel: str, title: str = "") -> Any:
        axes = next(self._axes)
        axes.set(xlabel=xlabel, ylabel=ylabel, title=title)
        axes.grid(alpha=0.3)
        return axes

    def save(self, path: Path) -> str:
        """Returns the Markdown that shows it."""
        handles = {
            label: handle
            for axes in self._figure.axes
            for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
        }
        if handles:
            self._figure.legend(
                handles.values(),
                handles,
                loc="outside upper center",
                ncols=7,
                fontsize=9,
                frameon=False,
            )
        self._figure.savefig(path, dpi=80)
        return f"![{path.stem}]({path.name})"


def colour(method: str) -> str:
    return f"C{list(METHODS).index(method)}"


def draw_methods(axes: Any, rows: Sequence[Row], across: str, key: str, spread: Spread) -> None:
    for method in METHODS:
        own = select(rows, method=method)
        drawn = [
            (level, *spread(found))
            for level in levels(own, across)
            if (found := values(select(own, **{across: level}), key))
        ]
        if drawn:
            x, middle, low, high = zip(*drawn, strict=True)
            axes.plot(x, middle, "o-", color=colour(method), label=method, markersize=3)
            # An interval of few skewed samples can reach below zero, which a log axis cannot show.
            floor = np.maximum(low, np.array(middle) / 30)
            axes.fill_between(x, floor, high, color=colour(method), alpha=0.15, linewidth=0)
