"""Tables of links, as spreadsheets and people write them."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice

from ebitflow.reading import fields
from ebitflow.reading.fields import fault
from ebitflow.topology.draft import LINK_FIGURES, Draft, check_size
from ebitflow.topology.readers.columns import column
from ebitflow.topology.readers.graphs import Edge, read_graph

_DELIMITERS = ",;\t|"
_LINES_ABOVE_HEADER = 50
_NO_VALUE = ("", "-", "\u2013", "n/a", "#n/a", "na", "null", "none", "?")
_DIGITS = re.compile(r"(?<![\w.,])\d[\d.,]*")
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:([.,])\d{3})(?:\1\d{3})*")

Row = tuple[int, list[str]]
"""A line number and its cells."""


def _rows(text: str, delimiter: str, name: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise fault(f"{name}, line {reader.line_num}", f"not a valid table: {error}") from None


def _meanings(cells: Sequence[str]) -> list[str | None]:
    return [known.meaning if (known := column(cell)) else None for cell in cells]


def _find_header(text: str, name: str) -> tuple[str, list[str], Iterator[Row]]:
    """Return the delimiter, the header and the rows below it."""
    for delimiter in _DELIMITERS:
        rows = _rows(text, delimiter, name)
        for _, cells in islice(rows, _LINES_ABOVE_HEADER):
            # A first link between nodes named A and B is no header.
            if {"a", "b"} <= {*_meanings(cells)} and not any(
                re.fullmatch(r"[\d.,]+", c) for c in cells
            ):
                return delimiter, cells, rows
    raise fault(
        name,
        "no known format. A table needs a header that names both ends of a link, "
        "such as source,target,length_km",
    )


def _decimal_mark(numbers: Sequence[tuple[int, str]], delimiter: str, name: str) -> str:
    """From the numbers that leave no doubt. 1,234 alone could be a thousand or one and a bit."""
    marks: dict[str, tuple[int, str]] = {}
    doubtful = None
    for line, number in numbers:
        if not (mark := re.sub(r"\d", "", number)[-1:]):
            continue
        if not _GROUPED.fullmatch(number):
            marks.setdefault(mark, (line, number))
        elif number.count(mark) > 1:
            marks.setdefault(",."[mark == ","], (line, number))
        elif mark != ",."[delimiter != ";"]:
            doubtful = (line, number)
    if len(marks) > 1:
        (line, one), (other_line, other) = marks.values()
        cause = f"{other} and {one} on line {line} have different decimal marks; use one"
        raise fault(f"{name}, line {other_line}", cause)
    if doubtful and not marks:
        cause = f"{doubtful[1]} may have a decimal mark or a thousands separator"
        raise fault(f"{name}, line {doubtful[0]}", f"{cause}; drop the separator, or add a 0")
    return next(iter(marks), ",."[delimiter != ";"])


def _plain(cell: str, mark: str) -> str:
    """With a decimal point, and without separators where they do stand between thousands."""

    def convert(match: re.Match[str]) -> str:
        whole, found, fraction = match[0].partition(mark)
        whole = re.sub(r"[.,]", "", whole) if _GROUPED.fullmatch(whole) else whole
        return whole + "." * bool(found) + fraction

    return _DIGITS.sub(convert, re.sub(r"^,", "0,", cell))


def read_table(text: str, name: str) -> Draft:
    delimiter, header, below = _find_header(text, name)
    meanings = _meanings(header)
    for end in "ab":
        if len(rivals := [h for h, m in zip(header, meanings, strict=True) if m == end]) > 1:
            raise fault(name, f"the columns {' and '.join(rivals)} mean the same; keep one")
    numeric = [index for index, meaning in enumerate(meanings) if meaning in LINK_FIGURES]
    if len({header[index] for index in numeric}) < len(numeric):
        raise fault(name, "two columns have the same heading; keep one")
    rows = []
    for line, cells in below:
        is_comment = (
            bool(cells) and cells[0].startswith("#") and not any(map(fields.is_number, cells))
        )
        if not any(cells) or cells == header or is_comment:
            continue
        if any(
            cell
            for index, cell in enumerate(cells)
            if index >= len(header)
            or (not header[index] and index > meanings.index("a") and not any(header[index:]))
        ):
            cause = "it has more cells than the header; put quotes around a value with"
            raise fault(f"{name}, line {line}", f"{cause} {delimiter!r} in it")
        cells += [""] * (len(header) - len(cells))
        for index in numeric:
            cells[index] = re.sub(r"(?<=\d)[\s'\u2019](?=\d{3}\b)", "", cells[index])
        rows.append((line, cells))
        check_size(name, 0, len(rows))
    numbers = [
        (n, found) for n, cells in rows for i in numeric for found in _DIGITS.findall(cells[i])
    ]
    mark, edges = _decimal_mark(numbers, delimiter, name), []
    for line, cells in rows:
        place = f"{name}, line {line}"
        a, b = (fields.name(cells[i], header[i], place) for i in map(meanings.index, "ab"))
        given = (index for index in numeric if cells[index].casefold() not in _NO_VALUE)
        edges.append(Edge(place, a, b, {header[i]: _plain(cells[i], mark) for i in given}))
    nodes = dict.fromkeys(str(end) for edge in edges for end in (edge.source, edge.target))
    draft = read_graph(name, ((node, {}) for node in nodes), edges, directed=False)
    used = {*numeric, *map(meanings.index, "ab")}
    if ignored := [
        heading for index, heading in enumerate(header) if heading and index not in used
    ]:
        draft.warnings.append(f"{name}: ignored the columns {', '.join(ignored)}")
    return draft
