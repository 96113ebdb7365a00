"""Carries messages between two key services, over mutual TLS."""

import json
import ssl
from collections.abc import Mapping
from typing import Any

import aiohttp
from aiohttp import web
from aiohttp.connector import Connection
from pydantic import ValidationError

from ebitflow import InputError, ServiceError
from ebitflow.keys import messages as m
from ebitflow.keys.https import caller, read_body, unauthorized
from ebitflow.keys.link import KeyLink
from ebitflow_api.service.identity import Credentials, Identity

_PATH = "/peer/v1/"
_MAX_MESSAGE_BYTES = 32 * 2**20
_QUICK = aiohttp.ClientTimeout(total=5)
_PATIENT = aiohttp.ClientTimeout(total=60, connect=5)


class _RefusingRevoked(aiohttp.TCPConnector):
    """Checks the peer's certificate before each message, also on a connection that is reused."""

    def __init__(self, tls: Credentials) -> None:
        super().__init__(ssl=tls.context(ssl.Purpose.SERVER_AUTH))
        self._gate = tls.gate

    async def connect(self, *args: Any, **kwargs: Any) -> Connection:
        connection = await super().connect(*args, **kwargs)
        try:
            secured = connection.transport and connection.transport.get_extra_info("ssl_object")
            if not secured:
                raise ConnectionResetError("the connection was closed")
            self._gate.check(secured.getpeercert(binary_form=True))
        except (ServiceError, OSError) as error:
            connection.close()
            raise aiohttp.ClientConnectionError(str(error)) from None
        return connection


def peer_session(tls: Credentials) -> aiohttp.ClientSession:
    return aiohttp.ClientSession(connector=_RefusingRevoked(tls))


class RemotePeer:
    def __init__(self, session: aiohttp.ClientSession, node: str, address: str) -> None:
        self._session, self._node, self._address = session, node, address

    async def ask(self, question: m.Message, reply: type[m.Reply]) -> m.Reply:
        try:
            async with self._session.post(
                f"https://{self._address}{_PATH}{type(question).__name__}",
                data=question.model_dump_json().encode(),
                server_hostname=Identity.of("keys", self._node).server_name,
                # An SAE may be waiting behind these.
                timeout=_QUICK if isinstance(question, m.Sync | m.Order) else _PATIENT,
                allow_redirects=False,
            ) as response:
                body = await response.read()
            if response.ok:
                return reply.model_validate_json(body)
            raise ServiceError("ABORTED", str(json.loads(body)["message"]))
        except (aiohttp.ClientError, OSError) as error:
            cause = str(error) or "no answer in time"
        except (ValueError, KeyError, TypeError):
            cause = "its answer makes no sense"
        raise ServiceError(
            "UNAVAILABLE", f"the key service of {self._node} is not available: {cause}"
        )


def peer_routes(links: Mapping[str, KeyLink]) -> list[web.RouteDef]:
    by_name = {Identity.of("keys", node).common_name: link for node, link in links.items()}

    async def answer(request: web.Request) -> web.Response:
        link = by_name.get(caller(request))
        if link is None:
            raise unauthorized(request, "the key services that --peer names")
        name = request.match_info["name"]
        if name not in m.QUESTIONS:
            raise InputError(f"unknown message {name[:40]!r}; upgrade both key services")
        try:
            question = m.QUESTIONS[name].model_validate_json(
                await read_body(request, _MAX_MESSAGE_BYTES)
            )
        except ValidationError as error:
            raise InputError(" ".join(str(error).split())[:400]) from None
        return web.json_response(text=(await link.answer(question)).model_dump_json())

    return [web.post(_PATH + "{name}", answer)]
