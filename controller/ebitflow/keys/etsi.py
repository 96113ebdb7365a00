"""The key delivery API of ETSI GS QKD 014 V1.1.1.

An SAE is an application that uses keys. The master gets new keys from `enc_keys` and tells the
slave their ids, and the slave gets the same keys from `dec_keys` at its own node.
"""

import base64
import uuid
from collections.abc import Collection, Mapping, Sequence

from aiohttp import web

from ebitflow import InputError, NotFoundError
from ebitflow.keys.config import KEY_BITS, Config
from ebitflow.keys.https import caller, read_body, unauthorized
from ebitflow.keys.link import KeyLink
from ebitflow.keys.messages import Order
from ebitflow.keys.store import HeldKeys, Key
from ebitflow.reading import fields
from ebitflow.reading.documents import parse_document
from ebitflow.reading.fields import Range
from ebitflow_api.service.identity import Identity

MAX_KEYS_PER_REQUEST = 128
MIN_KEY_BITS, MAX_KEY_BITS = 64, 8192
MAX_BODY_BYTES = 65_536

_PLACE = "the request"
_KEY_REQUEST = {
    "number": Range(1, MAX_KEYS_PER_REQUEST, whole=True),
    "size": Range(MIN_KEY_BITS, MAX_KEY_BITS, whole=True),
}
_MANDATORY, _MORE_SLAVES = "extension_mandatory", "additional_slave_SAE_IDs"
_KEYS_NOT_FOUND = "one or more keys specified are not found on KME"
"""The standard's words, which clients compare."""


class KeyDelivery:
    def __init__(self, config: Config, links: Mapping[str, KeyLink], held: HeldKeys) -> None:
        self._config, self._links, self._held = config, links, held

    def routes(self) -> list[web.RouteDef]:
        calls = {"status": self._status, "enc_keys": self._enc_keys, "dec_keys": self._dec_keys}
        return [
            route
            for name, call in calls.items()
            # A HEAD request would use up keys that nobody sees.
            for route in (
                web.get(f"/api/v1/keys/{{sae}}/{name}", call, allow_head=False),
                web.post(f"/api/v1/keys/{{sae}}/{name}", call),
            )
        ]

    def _saes(self, request: web.Request) -> tuple[str, str]:
        """The one that calls, and the one in the path."""
        sae, partner = caller(request), request.match_info["sae"]
        if self._config.saes.get(sae) != self._config.node:
            raise unauthorized(request, f"the SAEs of {self._config.node}")
        if partner not in self._config.saes:
            raise InputError(f"unknown SAE {fields.shown(partner)}")
        return sae, partner

    def _link(self, slave: str) -> KeyLink:
        """Two SAEs of this node draw on the fullest stock."""
        return self._links.get(self._config.saes[slave]) or max(
            self._links.values(), key=lambda link: (link.is_up, link.stock.size_bytes)
        )

    async def _status(self, request: web.Request) -> web.Response:
        master, slave = self._saes(request)
        await _arguments(request, ())
        link = self._link(slave)
        last_block = link.last_block and link.last_block.model_dump()
        return web.json_response(
            {
                "source_KME_ID": Identity.of("keys", self._config.node).common_name,
                "target_KME_ID": Identity.of("keys", self._config.saes[slave]).common_name,
                "master_SAE_ID": master,
                "slave_SAE_ID": slave,
                "key_size": KEY_BITS,
                "stored_key_count": 8 * link.stock.size_bytes // KEY_BITS,
                "max_key_count": self._config.settings.max_keys,
                "max_key_per_request": MAX_KEYS_PER_REQUEST,
                "max_key_size": MAX_KEY_BITS,
                "min_key_size": MIN_KEY_BITS,
                "max_SAE_ID_count": 0,
                "status_extension": {
                    "state": link.state,
                    "last_block": last_block,
                    "warnings": link.warnings,
                },
            }
        )

    async def _enc_keys(self, request: web.Request) -> web.Response:
        master, slave = self._saes(request)
        asked = await _arguments(request, [*_KEY_REQUEST, _MORE_SLAVES])
        figures = {"number": 1, "size": KEY_BITS} | fields.numbers(asked, _KEY_REQUEST, _PLACE)
        if figures["size"] % 8:
            raise InputError("size shall be a multiple of 8")
        if asked.get(_MORE_SLAVES):
            raise InputError(f"a key has one slave only; leave out {_MORE_SLAVES}")
        order = Order(
            master=master,
            master_node=self._config.node,
            slave=slave,
            slave_node=self._config.saes[slave],
            number=figures["number"],
            key_bytes=figures["size"] // 8,
        )
        return _container(await self._link(slave).new_keys(order))

    async def _dec_keys(self, request: web.Request) -> web.Response:
        slave, master = self._saes(request)
        ids = _key_ids(await _arguments(request, ("key_ID", "key_IDs")))
        try:
            return _container(self._held.collect(ids, "slave", slave, master))
        except NotFoundError as error:
            answer = {"message": _KEYS_NOT_FOUND, "details": [{"cause": str(error)}]}
            return web.json_response(answer, status=400)


async def _arguments(request: web.Request, known: Collection[str]) -> Mapping[str, object]:
    """From the JSON body, or else from the query. Clients add fields, so others are ignored."""
    body = await read_body(request, MAX_BODY_BYTES)
    heeded = {*known, _MANDATORY}
    query = [(name, value) for name, value in request.query.items() if name in heeded]
    if len(dict(query)) < len(query) or (body and query):
        raise InputError("give each argument once, and all in the query or all in the body")
    given = _json_fields(body) if body else dict(query)
    if given.get(_MANDATORY):
        raise InputError("not all extension_mandatory parameters are supported")
    return {name: value for name, value in given.items() if name in known}


def _json_fields(body: bytes) -> Mapping[str, object]:
    try:
        text = body.decode("utf-8-sig")
    except UnicodeDecodeError:
        raise InputError("the body is not UTF-8") from None
    return fields.mapping(parse_document(text, "the body", is_json=True), "the body")


def _key_ids(asked: Mapping[str, object]) -> list[str]:
    if "key_ID" in asked:
        if "key_IDs" in asked:
            raise InputError("give key_ID or key_IDs, and not both")
        asked = {"key_IDs": [asked]}
    entries = fields.sequence(fields.required(asked, "key_IDs", _PLACE), "key_IDs", _PLACE)
    if not 1 <= len(entries) <= MAX_KEYS_PER_REQUEST:
        raise InputError(f"key_IDs has {len(entries)} entries; give 1 to {MAX_KEYS_PER_REQUEST}")
    ids = []
    for number, entry in enumerate(entries, 1):
        place = f"key_IDs, entry {number}"
        given = fields.required(fields.mapping(entry, place), "key_ID", place)
        text = fields.name(given, "key_ID", place)
        try:
            ids.append(str(uuid.UUID(text)))
        except ValueError:
            raise InputError(f"{place}: key_ID is {fields.shown(text)}; write a UUID") from None
    if len(set(ids)) < len(ids):
        raise InputError("key_IDs names a key twice")
    return ids


def _container(keys: Sequence[Key]) -> web.Response:
    entries = [{"key_ID": key.id, "key": base64.b64encode(key.secret).decode()} for key in keys]
    return web.json_response({"keys": entries})
