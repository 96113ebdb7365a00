"""What the names of columns and attributes mean: the usual ones, and those that a user maps."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from ebitflow.reading import fields
from ebitflow.reading.fields import fault
from ebitflow.topology.draft import LINK_FIGURES, NODE_FIGURES, PROFILE_FIGURES, TIMING_FIGURES
from ebitflow_api.errors import unknown


def _units(factors: Mapping[str, float]) -> dict[str, float]:
    return {unit: factor for units, factor in factors.items() for unit in units.split()}


_HERTZ = _units({"hz pairss pairspers pairspersecond": 1, "khz": 1e3, "mhz": 1e6})
_SECONDS = _units({"s sec seconds": 1, "ms": 1e-3, "us μs": 1e-6, "ns": 1e-9, "ps": 1e-12})
_PERCENT = _units({"% percent": 0.01})
_TIMES = ("delay_s", "t1_s", "t2_s", "t_cut_s", "gate_s", "rule_s")
_LOSSES = ("loss_db", "extra_loss_db")
UNITS = {
    "length_km": _units(
        {
            "km kms kilometres kilometers": 1,
            "m metres meters": 1e-3,
            "mi miles": 1.609344,
            "ft feet": 3.048e-4,
        }
    ),
    "alpha_db_per_km": _units({"dbkm dbperkm": 1, "dbm dbperm": 1e3}),
    **dict.fromkeys(_LOSSES, _units({"db": 1})),
    **dict.fromkeys(("rate_hz", "rate_per_qubit_hz"), _HERTZ),
    **dict.fromkeys(_TIMES, _SECONDS),
    **dict.fromkeys(("fidelity", "transmission", "p1", "p2", "eta", "swap_success"), _PERCENT),
}
"""By meaning, and then by `folded` name: the factor to our own unit."""
NEEDS_UNIT = (*_TIMES, "loss_db")
"""A bare delay may be in any unit of time, and a bare loss in dB, in dB/km or a chance."""

_NAMES = {
    "a": "a source src from start origin node1 nodea u site1 sitea end1 enda fromnode sourcenode "
    "aend asite anode fromsite locationa alocation citya city1 endpoint1 endpointa",
    "b": "b target destination dst dest to end node2 nodeb v site2 siteb end2 endb tonode "
    "targetnode destinationnode bend bsite bnode tosite locationb cityb city2 endpoint2 endpointb "
    "nodez sitez endz zend zsite znode locationz zlocation",
    "name": "name",
    "length_km": "length distance dist len fibrelength fiberlength linklength",
    "length_unit": "unit units lengthunit lengthunits distanceunit",
    "rate_hz": "rate pairrate generationrate egr",
    "rate_per_qubit_hz": "rateperqubit ratepermemory",
    "delay_s": "delay latency classicaldelay",
    "fidelity": "fidelity linkfidelity rawfidelity pairfidelity",
    "loss_db": "loss totalloss linkloss spanloss fibreloss fiberloss measuredloss channelloss",
    "alpha_db_per_km": "attenuation atten att lineicatt losscoef losscoefficient "
    "attenuationcoefficient fibreattenuation fiberattenuation",
    "extra_loss_db": "extraloss connectorloss spliceloss conin conout",
    "transmission": "transmissivity transmittance",
    "latitude": "latitude lat",
    "longitude": "longitude lon lng long",
    "memory_qubits": "qubits numqubits nqubits memories nummemories memosize",
    "swap_success": "swapprob swapprobability swapsuccessprob swappingsuccessprob",
    "p2": "gatefidelity",
    "eta": "measurementfidelity readoutfidelity",
    "t1_s": "t1",
    "t2_s": "t2 coherence coherencetime",
    "t_cut_s": "tcut cutoff cutofftime",
    "gate_s": "gatetime",
    "rule_s": "ruletime",
}
_OWN_KEYS = (*LINK_FIGURES, *NODE_FIGURES, *TIMING_FIGURES, *PROFILE_FIGURES)
_LIKELY = {
    "alpha_db_per_km": r"db ?(per )?k?m\b|\balpha|\batt(en\w*)?\b",
    "loss_db": r"loss|\bdb\b",
    "transmission": r"transmi|effic",
    "p2": r"gate.*fid",
    "eta": r"meas.*fid|readout",
    "fidelity": r"fidel|\bfid\b|^f ?0?$|^column([4-9]|\d\d+)$",
    "swap_success": r"swap",
    "rate_hz": r"rate\b|hz\b|freq|pairs|ebits",
    "delay_s": r"delay|latency",
    "t1_s": r"\bt1|relax",
    "t2_s": r"\bt2|coher|dephas",
    "t_cut_s": r"\bt?cut|lifetime",
    "gate_s": r"gate",
    "memory_qubits": r"qubit|\bmem",
    "length_km": r"(?<!wave)length|\blen\b|\bdist(ance)?\b|km\b|\bspan\b|weight|\bmile|met(re|er)s"
    r"|^(cost|value|label|column3)$",
}
"""The first that matches a heading's words is what it may hold."""


class Column(NamedTuple):
    meaning: str
    factor: float | None = None
    """To our unit, if the name states its own."""


def folded(heading: str) -> str:
    """Letter case, spaces and punctuation do not count, and igraph strips underscores."""
    return re.sub(r"[^\w%]|_", "", unicodedata.normalize("NFKC", heading).casefold())


def _vocabulary() -> dict[str, Column]:
    known = {}
    stems = {meaning: names.split() for meaning, names in _NAMES.items()}
    # Attenuation in dB is that of the whole link, and loss in dB/km that of the fibre.
    losses = [*stems["loss_db"], *stems["alpha_db_per_km"]]
    stems |= {"loss_db": losses, "alpha_db_per_km": [*losses, "alpha"]}
    for meaning, units in UNITS.items():
        for unit, factor in units.items():
            for stem in stems.get(meaning, [folded(meaning)]):
                known[stem + unit] = known[f"{stem}in{unit}"] = Column(meaning, factor)
            if meaning in ("length_km", "rate_hz") and len(unit) > 1:
                known[unit] = known[f"in{unit}"] = Column(meaning, factor)
    known |= {name: Column(meaning) for meaning, names in _NAMES.items() for name in names.split()}
    known |= {folded(key): Column(key, 1.0) for key in (*_OWN_KEYS, "extra_loss_db")}
    return known | {
        "dbkm": Column("alpha_db_per_km", 1.0),
        **dict.fromkeys(("lineicatt", "losscoef"), Column("alpha_db_per_km", 1.0)),
    }


_USUAL = _vocabulary()


def usual_meaning(heading: str) -> str | None:
    return known.meaning if (known := _USUAL.get(folded(heading))) else None


def words(heading: str) -> str:
    apart = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", heading[:200])
    return " ".join(re.findall(r"[^\W_]+|%", unicodedata.normalize("NFKC", apart).casefold()))


def likely_meaning(heading: str) -> str | None:
    """Of a heading that is not in use."""
    text = words(heading)
    return next((meaning for meaning, sign in _LIKELY.items() if re.search(sign, text)), None)


def with_stated_unit(meaning: str, heading: str) -> Column:
    """With the unit in which a heading such as "Span (m)" ends, if any."""
    units, parts = UNITS.get(meaning, {}), words(heading).split()
    endings = ("".join(parts[-count:]) for count in (3, 2, 1))
    return Column(meaning, next((units[unit] for unit in endings if unit in units), None))


def parse_columns(pairs: Iterable[str], place: str = "--column") -> dict[str, str]:
    """From texts such as "length=weight", for `load_topology(columns=...)`."""
    columns: dict[str, str] = {}
    for pair in pairs:
        meaning, equals, heading = (part.strip() for part in pair.partition("="))
        if not equals:
            raise fault(place, f"{fields.shown(pair)} is not MEANING=NAME, such as length=weight")
        if columns.setdefault(meaning, heading) != heading:
            raise fault(place, f"{meaning} is given twice")
    return columns


class Columns:
    """The meanings of one file's headings. A meaning that the user maps has no other heading."""

    def __init__(self, mapped: Mapping[str, object]) -> None:
        self._mapped: dict[str, Column] = {}
        self._taken: set[str] = set()
        self._wanted = [str(heading) for heading in mapped.values() if heading]
        self._met: dict[str, Column | None] = {}
        for meaning, heading in mapped.items():
            if not isinstance(meaning, str) or not isinstance(heading, str):
                raise fault("columns", "write names, such as {'length': 'weight'}")
            known = Column(meaning) if meaning in _NAMES else None
            if (known := _USUAL.get(folded(meaning), known)) is None:
                choices = ["source", "target", "length", *_NAMES, *_OWN_KEYS]
                raise unknown("meaning", meaning, choices, f"--column {meaning}={heading}")
            if known.meaning in self._taken or folded(heading) in self._mapped:
                raise fault(f"--column {meaning}={heading}", "one of the two is mapped already")
            self._taken.add(known.meaning)
            if heading:
                stated = known if known.factor else with_stated_unit(known.meaning, heading)
                self._mapped[folded(heading)] = stated

    def __getitem__(self, heading: str) -> Column | None:
        if heading not in self._met:
            usual = _USUAL.get(key := folded(heading))
            is_free = usual is not None and usual.meaning not in self._taken
            self._met[heading] = self._mapped.get(key, usual if is_free else None)
        return self._met[heading]

    def __setitem__(self, heading: str, column: Column | None) -> None:
        """Settle a meaning or unit that the values show."""
        self._met[heading] = column

    def meaning(self, heading: str) -> str | None:
        return known.meaning if (known := self[heading]) else None

    def is_mapped(self, heading: str) -> bool:
        return folded(heading) in self._mapped

    def is_taken(self, meaning: str) -> bool:
        return meaning in self._taken

    def ends(self, headings: Collection[str], place: str) -> tuple[str, str] | None:
        """The headings of a link's two ends."""
        a, b = ([h for h in headings if self.meaning(h) == end] for end in "ab")
        b = b or [heading for heading in headings if heading in ("z", "Z")]
        if not (a and b):
            return None
        for option, rivals in (("source", a), ("target", b)):
            if len(rivals) > 1:
                cause = f"the columns {' and '.join(rivals)} mean the same; keep one"
                raise fault(place, f"{cause}, or choose with --column {option}=NAME")
        return a[0], b[0]

    def check_found(self, place: str) -> None:
        """Once a file is read: a mapping that met nothing has a slip in it."""
        met = {folded(heading) for heading in self._met}
        for heading in self._wanted:
            if folded(heading) not in met:
                raise unknown("column or attribute", heading, filter(None, self._met), place)
