"""SeQUeNCe's router-network JSON. Its distances are in metres and its attenuation in dB/m."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

from ebitflow.reading import fields
from ebitflow.reading.fields import FRACTION, Range, fault
from ebitflow.topology.draft import NODE_FIGURES, Draft, DraftLink, DraftNode, check_size
from ebitflow_api.errors import unknown

_Entry = Mapping[str, object]

_CARRIED = {
    "memo_size": "memory_qubits",
    "gate_fidelity": "p2",
    "measurement_fidelity": "eta",
    "MemoryArray.coherence_time": "t_cut_s",
    "EntanglementSwapping.swapping_success_prob": "swap_success",
    "swapping_success_prob": "swap_success",
}
_PAIR_FIDELITY = "MemoryArray.fidelity"
_FIBRE = {"distance": Range(0, 1e9), "attenuation": Range(0, 1)}
_STRUCTURE = {"name", "type", "template", "node1", "node2", "source", "destination", *_FIBRE}


def is_sequence(document: _Entry) -> bool:
    return "qconnections" in document or "qchannels" in document


class _Reader:
    def __init__(self, document: _Entry, name: str) -> None:
        self._document, self._name = document, name
        self._draft = Draft(name)
        self._ignored = dict.fromkeys(
            k for k in document if k not in ("nodes", "templates", "qconnections", "qchannels")
        )
        self._fidelities: dict[str, float | None] = {}
        """By router."""
        self._midpoints: set[str] = set()

    def _entries(self, key: str) -> Iterator[tuple[str, _Entry]]:
        entries = fields.sequence(self._document.get(key) or [], key, self._name)
        check_size(self._name, 0, len(entries))
        for number, entry in enumerate(entries, 1):
            yield (place := f"{self._name}, {key} {number}"), fields.mapping(entry, place)

    def _settings(self, node: _Entry, place: str) -> dict[str, object]:
        """A node's own settings over its template's, whose sections become "Section.key"."""
        templates = fields.mapping(
            self._document.get("templates") or {}, f"{self._name}, templates"
        )
        settings: dict[str, object] = {}
        if not fields.is_absent(node.get("template")):
            template = fields.name(node["template"], "template", place)
            if template not in templates:
                raise unknown("template", template, templates, place)
            for section, value in fields.mapping(templates[template], place).items():
                is_section = isinstance(value, Mapping)
                parts = value.items() if isinstance(value, Mapping) else [("", value)]
                settings |= {section + f".{key}" * is_section: part for key, part in parts}
        return settings | {key: value for key, value in node.items() if key not in _STRUCTURE}

    def _read_node(self, place: str, node: _Entry) -> None:
        name = fields.name(fields.required(node, "name", place), "name", place)
        if name in self._fidelities or name in self._midpoints:
            raise fault(place, f"another node is named {name!r}")
        settings, figures = self._settings(node, place := f"{place} ({name})"), {}
        if "bsm" in str(node.get("type")).casefold():
            self._midpoints.add(name)
        else:
            for key in [key for key in _CARRIED if key in settings]:
                value, ours = settings.pop(key), _CARRIED[key]
                # SeQUeNCe's word for a memory that never decays.
                if ours == "t_cut_s" and fields.is_number(str(value)) and float(str(value)) <= 0:
                    value = NODE_FIGURES[ours].high
                figures[ours] = fields.number(value, key, NODE_FIGURES[ours], place)
            found = fields.numbers(settings, {_PAIR_FIDELITY: FRACTION}, place)
            self._fidelities[name] = found.get(_PAIR_FIDELITY)
            settings.pop(_PAIR_FIDELITY, None)
            self._draft.nodes.append(
                DraftNode(name, None, fields.numbers(figures, NODE_FIGURES, place))
            )
        self._ignored |= dict.fromkeys(settings)

    def _add_link(self, place: str, ends: list[str], fibres: list[_Entry]) -> None:
        for end in ends:
            if end not in self._fidelities:
                raise unknown("router", end, self._fidelities, place)
        place, figures = f"{place} ({ends[0]}-{ends[1]})", {}
        parts = [fields.numbers(fibre, _FIBRE, place) for fibre in fibres]
        if all("distance" in part for part in parts):
            figures["length_km"] = length_km = sum(part["distance"] for part in parts) / 1000
            if length_km and all("attenuation" in part for part in parts):
                loss_db = sum(part["distance"] * part["attenuation"] for part in parts)
                figures["alpha_db_per_km"] = loss_db / length_km
        if fidelities := [f for end in ends if (f := self._fidelities[end]) is not None]:
            figures["fidelity"] = min(fidelities)
        self._ignored |= dict.fromkeys(k for fibre in fibres for k in fibre if k not in _STRUCTURE)
        self._draft.links.append(DraftLink(place, ends[0], ends[1], figures))

    def read(self) -> Draft:
        def ends(entry: _Entry, place: str, *keys: str) -> list[str]:
            return [fields.name(fields.required(entry, key, place), key, place) for key in keys]

        for place, node in self._entries("nodes"):
            self._read_node(place, node)
        for place, connection in self._entries("qconnections"):
            self._add_link(place, ends(connection, place, "node1", "node2"), [connection])
        arms: defaultdict[str, list[tuple[str, _Entry]]] = defaultdict(list)
        for place, channel in self._entries("qchannels"):
            router, other = sorted(
                ends(channel, place, "source", "destination"), key=self._midpoints.__contains__
            )
            if other in self._midpoints:
                arms[other].append((router, channel))
            else:
                self._add_link(place, [router, other], [channel])
        for midpoint, both in arms.items():
            place = f"{self._name}, {midpoint}"
            if len(both) != 2:
                raise fault(place, f"a BSM node joins two channels, and this has {len(both)}")
            self._add_link(place, [router for router, _ in both], [channel for _, channel in both])
        if self._ignored:
            self._draft.warnings.append(f"{self._name}: ignored {', '.join(self._ignored)}")
        return self._draft


def read_sequence(document: _Entry, name: str) -> Draft:
    return _Reader(document, name).read()
