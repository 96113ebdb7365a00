"""SeQUeNCe's router-network JSON. It has metres, dB/m and picoseconds. See docs/sequence.md."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from ebitflow.reading import fields
from ebitflow.reading.fields import Range, fault
from ebitflow.topology.draft import (
    LINK_FIGURES,
    NODE_FIGURES,
    Draft,
    DraftLink,
    DraftNode,
    check_size,
)
from ebitflow.topology.readers.sequence_links import (
    LIGHT_M_PER_S,
    Arm,
    HeraldedLink,
    Memory,
    Station,
)
from ebitflow.topology.readers.sequence_templates import (
    Settings,
    decay_figures,
    needs_bell_diagonal,
    read_memory,
    read_station,
)
from ebitflow_api.errors import unknown

_Entry = Mapping[str, object]

_FIBRE = {"distance": Range(0, 5e8, "metres, from 0 to 5e8"), "attenuation": Range(0, 1)}
_CLASSICAL = {"distance": Range(0, 1e9), "delay": Range(-1e15, 1e15, "picoseconds, up to 1e15")}
_LISTS = ("nodes", "qconnections", "qchannels", "cconnections", "cchannels")
_STRUCTURE = ("name", "type", "seed", "template", "node1", "node2", "source", "destination")
_ROUTER_SECTIONS = ("MemoryArray", "EntanglementSwapping", "routing")
_STATION_SECTIONS = ("encoding_type", "SingleAtomBSM", "SingleHeraldedBSM")
_USUAL_ATTENUATION = 2e-4
_RULE_S = 1e-5
"""SeQUeNCe's nodes react at once. Ours do so by rules, which take this long."""


def is_sequence(document: _Entry) -> bool:
    return "qconnections" in document or "qchannels" in document


@dataclass(frozen=True)
class _Fibre:
    router: str
    distance_m: float | None
    attenuation: float
    herald_s: float


class _Reader:
    """Beside the draft it makes the config again, with all that SeQUeNCe needs to run it."""

    def __init__(self, document: _Entry, name: str) -> None:
        self._document, self._name = document, name
        self._draft = Draft(name, figures={"p1": 1, "gate_s": 0, "rule_s": _RULE_S})
        self._templates = fields.mapping(document.get("templates") or {}, f"{name}, templates")
        self._is_bell_diagonal = document.get("formalism") == "bell_diagonal" or any(
            map(needs_bell_diagonal, self._templates.values())
        )
        self._memories: dict[str, Memory] = {}
        self._stations: dict[str, Station] = {}
        self._delays_s: dict[tuple[str, str], float] = {}
        self._config: dict[str, Any] = {key: [] for key in _LISTS} | {
            "templates": {},
            "formalism": "bell_diagonal" if self._is_bell_diagonal else "ket_vector",
        }
        self._is_runnable = True

    def _entries(self, key: str) -> Iterator[tuple[str, _Entry]]:
        entries = fields.sequence(self._document.get(key) or [], key, self._name)
        if key not in ("cconnections", "cchannels"):
            check_size(self._name, 0, len(entries))
        for number, entry in enumerate(entries, 1):
            yield (place := f"{self._name}, {key} {number}"), fields.mapping(entry, place)

    def _template(self, entry: _Entry, place: str) -> _Entry:
        if fields.is_missing(entry.get("template")):
            return {}
        name = fields.name(entry["template"], "template", place)
        if name not in self._templates:
            raise unknown("template", name, self._templates, place)
        return fields.mapping(self._templates[name], place)

    def _keep_template(self, template: _Entry) -> str:
        name = str(len(self._config["templates"]))
        self._config["templates"][name] = template
        return name

    def _read_station(self, entry: _Entry, place: str) -> tuple[Station, str]:
        settings = Settings(self._template(entry, place), place, self._draft)
        station = read_station(settings, self._is_bell_diagonal)
        settings.close(*_ROUTER_SECTIONS)
        return station, self._keep_template(settings.checked)

    def _read_router(self, name: str, entry: _Entry, place: str) -> dict[str, object]:
        template = self._template(entry, place)
        own, settings = Settings(entry, place, self._draft), Settings(template, place, self._draft)
        count = int(own.number("memo_size", NODE_FIGURES["memory_qubits"], 50, "node"))
        memory = self._memories[name] = read_memory(settings, count, self._is_bell_diagonal)
        swapping, key = settings.section("EntanglementSwapping"), "swapping_success_prob"
        allowed = NODE_FIGURES["swap_success"]
        figures = {
            "memory_qubits": count,
            "p2": own.number("gate_fidelity", NODE_FIGURES["p2"], 1, "node"),
            "eta": own.number("measurement_fidelity", NODE_FIGURES["eta"], 1, "node"),
            "swap_success": own.number(
                key, allowed, settings.number(key, allowed, swapping.number(key, allowed, 1))
            ),
            "t_cut_s": memory.cutoff_s,
        }
        swapping.close()
        settings.close("routing", *_STATION_SECTIONS)
        own.close(*_STRUCTURE)
        self._draft.nodes.append(DraftNode(name, None, figures | decay_figures(memory)))
        kept = {
            "MemoryArray": settings.checked["MemoryArray"],
            "EntanglementSwapping": {key: figures["swap_success"]},
        }
        return {
            "type": "QuantumRouter",
            "template": self._keep_template(kept),
            "memo_size": count,
            "gate_fidelity": figures["p2"],
            "measurement_fidelity": figures["eta"],
        }

    def _read_node(self, place: str, entry: _Entry) -> None:
        (name,) = _names(entry, place, "name")
        if name in self._memories or name in self._stations:
            raise fault(place, f"another node is named {name!r}")
        place = f"{place} ({name})"
        if "bsm" in str(entry.get("type")).casefold():
            self._stations[name], template = self._read_station(entry, place)
            self._draft.ignore(key for key in entry if key not in _STRUCTURE)
            node: dict[str, object] = {"type": "BSMNode", "template": template}
        else:
            node = self._read_router(name, entry, place)
        self._config["nodes"].append({"name": name, "seed": 0} | node)

    def _read_classical(self, key: str, *end_keys: str) -> None:
        for place, entry in self._entries(key):
            a, b = _names(entry, place, *end_keys)
            figures = fields.numbers(_present(entry), _CLASSICAL, place)
            delay_s = figures.get("delay", 0) / 1e12
            if delay_s <= 0:
                delay_s = figures.get("distance", 1000) / LIGHT_M_PER_S
            self._delays_s[a, b] = delay_s
            if key == "cconnections":
                self._delays_s[b, a] = delay_s
            self._config[key].append(dict(zip(end_keys, (a, b), strict=True)) | figures)

    def _delay_s(self, a: str, b: str, distance_m: float) -> float:
        """The mean of both ways. One that is left out is as the other, or runs beside the fibre."""
        for way in ((a, b), (b, a)):
            if way not in self._delays_s:
                delay_s = self._delays_s.get(way[::-1], distance_m / LIGHT_M_PER_S)
                self._delays_s[way] = delay_s
                self._config["cchannels"].append(
                    {
                        "source": way[0],
                        "destination": way[1],
                        "distance": 0,
                        "delay": delay_s * 1e12,
                    }
                )
        return (self._delays_s[a, b] + self._delays_s[b, a]) / 2

    def _read_fibre(self, entry: _Entry, place: str) -> tuple[float | None, float]:
        figures = fields.numbers(_present(entry), _FIBRE, place)
        if "attenuation" not in figures:
            self._draft.note_default(f"attenuation {_USUAL_ATTENUATION:g}", "link")
        self._draft.ignore(key for key in entry if key not in (*_STRUCTURE, *_FIBRE))
        return figures.get("distance"), figures.get("attenuation", _USUAL_ATTENUATION)

    def _read_connection(self, place: str, entry: _Entry, *end_keys: str) -> None:
        """A whole link, with its station half-way."""
        a, b = _names(entry, place, *end_keys)
        distance_m, attenuation = self._read_fibre(entry, f"{place} ({a}-{b})")
        station, template = self._read_station(entry, place)
        half_m = None if distance_m is None else distance_m / 2
        herald_s = self._delay_s(a, b, distance_m or 0) / 2
        fibres = [_Fibre(end, half_m, attenuation, herald_s) for end in (a, b)]
        self._add_link(place, fibres, station, one_way="source" in end_keys)
        self._config["qconnections"].append(
            {"node1": a, "node2": b, "distance": distance_m, "attenuation": attenuation}
            | {"type": "meet_in_the_middle", "template": template}
        )

    def _read_channels(self) -> None:
        arms: defaultdict[str, list[_Fibre]] = defaultdict(list)
        for place, entry in self._entries("qchannels"):
            ends = _names(entry, place, "source", "destination")
            router, station = sorted(ends, key=self._stations.__contains__)
            if station not in self._stations:
                self._read_connection(place, entry, "source", "destination")
                self._is_runnable = False
                continue
            distance_m, attenuation = self._read_fibre(entry, f"{place} ({router}-{station})")
            herald_s = self._delay_s(station, router, distance_m or 0)
            arms[station].append(_Fibre(router, distance_m, attenuation, herald_s))
            self._config["qchannels"].append(
                {"source": router, "destination": station}
                | {"distance": distance_m, "attenuation": attenuation}
            )
        for station, fibres in arms.items():
            place = f"{self._name}, {station}"
            if len(fibres) != 2:
                raise fault(place, f"a BSM node joins two channels, and this has {len(fibres)}")
            self._add_link(place, fibres, self._stations[station])
        self._config["nodes"] = [
            node
            for node in self._config["nodes"]
            if node["name"] in self._memories or node["name"] in arms
        ]

    def _add_link(
        self, place: str, fibres: list[_Fibre], station: Station, one_way: bool = False
    ) -> None:
        a, b = (fibre.router for fibre in fibres)
        for end in (a, b):
            if end not in self._memories:
                raise unknown("router", end, self._memories, place)
        place, arms = f"{place} ({a}-{b})", []
        for fibre in sorted(fibres, key=lambda fibre: fibre.router):
            if (distance_m := fibre.distance_m) is None:
                figures = {"fidelity": min(self._memories[end].fidelity for end in (a, b))}
                self._draft.links.append(DraftLink(place, a, b, figures, one_way=one_way))
                self._is_runnable = False
                return
            memory = self._memories[fibre.router]
            arms.append(Arm(memory, distance_m, distance_m * fibre.attenuation, fibre.herald_s))
        length_m = arms[0].distance_m + arms[1].distance_m
        delay_s = self._delay_s(a, b, length_m)
        link = HeraldedLink(arms[0], arms[1], station, delay_s, self._is_bell_diagonal)
        figures = {"length_km": length_m / 1000, "delay_s": delay_s} | self._rates(place, link)
        fidelity, *errors = link.state
        if len(set(errors)) == 1:
            drafted = DraftLink(place, a, b, figures | {"fidelity": fidelity}, one_way=one_way)
        else:
            x, y, z = (max(error, 0.0) for error in errors)
            drafted = DraftLink(place, a, b, figures, (x, y, z), one_way=one_way)
        self._draft.links.append(drafted)

    def _rates(self, place: str, link: HeraldedLink) -> dict[str, float]:
        for arm in (link.first, link.second):
            if (held_s := link.held_s(arm)) >= arm.memory.cutoff_s:
                self._draft.warnings.append(
                    f"{place}: makes no pairs, because its herald takes {held_s:.3g} s "
                    f"and a qubit lasts {arm.memory.cutoff_s:.3g} s"
                )
                return {"rate_hz": 0}
        if link.rate_per_qubit_hz < LINK_FIGURES["rate_per_qubit_hz"].low:
            return {"rate_hz": link.rate_hz}
        return {"rate_hz": link.rate_hz, "rate_per_qubit_hz": link.rate_per_qubit_hz}

    def read(self) -> Draft:
        known = (*_LISTS, "templates", "formalism", "stop_time")
        self._draft.ignore(key for key in self._document if key not in known)
        for place, entry in self._entries("nodes"):
            self._read_node(place, entry)
        # As in SeQUeNCe, a connection replaces a channel between the same nodes.
        self._read_classical("cchannels", "source", "destination")
        self._read_classical("cconnections", "node1", "node2")
        for place, entry in self._entries("qconnections"):
            self._read_connection(place, entry, "node1", "node2")
        self._read_channels()
        rates_hz = [memory.error_rates_hz for memory in self._memories.values()]
        if any(abs(x - y) > 1e-6 * (x + y) for x, y, _ in rates_hz):
            self._draft.warn("decoherence_errors differ in X and Y; plans use the mean of the two")
        # SeQUeNCe names a connection's station after its ends, so it cannot have two alike.
        joined = [(each["node1"], each["node2"]) for each in self._config["qconnections"]]
        if self._is_runnable and len(set(joined)) == len(joined):
            self._draft.sequence_config = self._config
        return self._draft


def _names(entry: _Entry, place: str, *keys: str) -> list[str]:
    return [fields.name(fields.required(entry, key, place), key, place) for key in keys]


def _present(entry: _Entry) -> _Entry:
    return {key: value for key, value in entry.items() if not fields.is_missing(value)}


def read_sequence(document: _Entry, name: str) -> Draft:
    return _Reader(document, name).read()
