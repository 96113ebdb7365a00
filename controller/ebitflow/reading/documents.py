"""Parses YAML and JSON with every scalar left as it was typed.

So a node named NO, 007 or 1e3 keeps its name, and `fields` decides what is a number.
"""

import json
from collections.abc import Iterator
from typing import Any

import yaml

from ebitflow.reading.text import MAX_NESTING, too_deep
from ebitflow_api.errors import InputError

_MAX_MERGED_KEYS = 64
_INVISIBLE = (
    ("\t", "there is a tab; use spaces"),
    ("\xa0", "there is a no-break space; retype it"),
)
_Loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


def parse_document(text: str, place: str, *, is_json: bool = False) -> object:
    """Parse YAML, or JSON if `is_json`. JSON in a YAML file is read by the faster parser."""
    if not text.strip():
        raise InputError(f"{place}: the file is empty")
    if is_json or text.lstrip().startswith("{"):
        try:
            return _parse_json(text, place)
        except json.JSONDecodeError as error:
            if is_json:
                where = f"{place}, line {error.lineno}, column {error.colno}"
                raise InputError(f"{where}: not valid JSON: {error.msg}") from None
    try:
        return _Yaml(text, place).document()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        near = "".join(text.split("\n")[max(0, line - 2) : line])
        cause = next((hint for mark, hint in _INVISIBLE if mark in near), error.problem)
        raise InputError(f"{place}, line {line}: not valid YAML: {cause}") from None
    except yaml.YAMLError as error:
        raise InputError(f"{place}: not valid YAML: {str(error).splitlines()[0]}") from None


def _parse_json(text: str, place: str) -> object:
    def mapping(items: list[tuple[str, object]]) -> dict[str, object]:
        found = dict(items)
        if len(found) < len(items):
            seen: set[str] = set()
            for key, _ in items:
                if key in seen:
                    raise InputError(f"{place}: the key {key!r} stands twice in one object")
                seen.add(key)
        return found

    try:
        document = json.loads(
            text, parse_int=str, parse_float=str, parse_constant=str, object_pairs_hook=mapping
        )
    except RecursionError:
        raise too_deep(place) from None
    level = [document]
    for _ in range(MAX_NESTING + 1):
        level = [
            child
            for parent in level
            if isinstance(parent, dict | list)
            for child in (parent.values() if isinstance(parent, dict) else parent)
            if isinstance(child, dict | list)
        ]
    if level:
        raise too_deep(place)
    return document


class _Yaml:
    """Builds from the parser's events. An alias shares its anchor's object and is not expanded."""

    def __init__(self, text: str, place: str) -> None:
        self._events: Iterator[Any] = yaml.parse(text, Loader=_Loader)
        self._place = place
        self._anchors: dict[str, object] = {}

    def document(self) -> object:
        found = [
            self._value(next(self._events), 0)
            for event in self._events
            if isinstance(event, yaml.DocumentStartEvent)
        ]
        documents = [document for document in found if document != ""]
        if len(documents) != 1:
            raise InputError(f"{self._place}: holds {len(documents)} YAML documents; write one")
        return documents[0]

    def _where(self, event: Any) -> str:
        return f"{self._place}, line {event.start_mark.line + 1}"

    def _value(self, event: Any, depth: int) -> object:
        if depth > MAX_NESTING:
            raise too_deep(self._where(event))
        value: object
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise InputError(f"{self._where(event)}: no anchor &{event.anchor} before this")
            return self._anchors[event.anchor]
        if isinstance(event, yaml.ScalarEvent):
            value = event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self._value(item, depth + 1) for item in self._until(yaml.SequenceEndEvent)]
        else:
            value = self._mapping(depth + 1)
        if event.anchor:
            self._anchors[event.anchor] = value
        return value

    def _until(self, end: type) -> Iterator[Any]:
        while not isinstance(event := next(self._events), end):
            yield event

    def _mapping(self, depth: int) -> dict[str, object]:
        own: dict[str, object] = {}
        merged: dict[str, object] = {}
        for event in self._until(yaml.MappingEndEvent):
            key, value = self._value(event, depth), self._value(next(self._events), depth)
            if not isinstance(key, str):
                raise InputError(f"{self._where(event)}: a key must be plain text")
            if key in own:
                raise InputError(f"{self._where(event)}: the key {key!r} stands twice")
            if key != "<<":
                own[key] = value
                continue
            sources: list[Any] = value if isinstance(value, list) else [value]
            if len(sources) > _MAX_MERGED_KEYS or not all(
                isinstance(source, dict) and len(source) <= _MAX_MERGED_KEYS for source in sources
            ):
                raise InputError(
                    f"{self._where(event)}: << takes mappings of up to {_MAX_MERGED_KEYS} keys"
                )
            for source in sources:
                merged = source | merged
        return merged | own
