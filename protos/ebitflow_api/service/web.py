"""Opens HTTP servers. Every one in ebitflow is made here."""

import asyncio
import json
import ssl
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial

from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError, LineTooLong
from aiohttp.typedefs import Handler, Middleware

from ebitflow_api.errors import ServiceError
from ebitflow_api.service import address as addresses
from ebitflow_api.service.identity import Credentials, Identity

_MAX_LINE_BYTES = 8190


def caller(request: web.Request) -> Identity | None:
    """Return who is asking, or None without TLS, where everyone is trusted."""
    if not request.secure:
        return None
    # A caller who has hung up has no certificate any more, and so no role.
    subject = (request.get_extra_info("peercert") or {}).get("subject", ())
    return Identity.parse(dict(name[0] for name in subject).get("commonName", ""))


def _refusing_revoked(tls: Credentials) -> Middleware:
    gate = tls.gate

    @web.middleware
    async def admit(request: web.Request, handler: Handler) -> web.StreamResponse:
        if (connection := request.get_extra_info("ssl_object")) is None:
            raise web.HTTPUnauthorized
        try:
            async with gate.admitting(connection.getpeercert(binary_form=True)):
                return await handler(request)
        except ServiceError as error:
            if error.code != "UNAUTHENTICATED":
                raise
            body = json.dumps({"message": str(error)})
            raise web.HTTPUnauthorized(text=body, content_type="application/json") from None

    return admit


class _Connection(web.RequestHandler):
    """Answers a request that cannot be parsed, which no middleware sees.

    aiohttp would log a traceback, and send the caller's own bytes back as text.
    """

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        if status != 400 or not isinstance(exc, HttpProcessingError):
            return super().handle_error(request, status, exc, message)
        cause = "the request is not valid HTTP, or has too many headers"
        if isinstance(exc, LineTooLong):
            cause = f"the URL or a header is over the limit of {_MAX_LINE_BYTES:,} bytes"
        response = web.json_response({"message": cause}, status=400)
        response.force_close()
        return response


@asynccontextmanager
async def serving(app: web.Application, listen: str, tls: Credentials | None) -> AsyncIterator[str]:
    """Yields the address that it holds. With TLS, callers need a certificate that is in force."""
    context = tls.context(ssl.Purpose.CLIENT_AUTH) if tls else None
    if tls:
        app.middlewares.insert(0, _refusing_revoked(tls))
    runner = web.AppRunner(app, shutdown_timeout=0.5)
    await runner.setup()
    assert runner.server is not None
    loop = asyncio.get_running_loop()
    connection = partial(
        _Connection,
        runner.server,
        loop=loop,
        access_log=None,  # type: ignore[arg-type]
        max_line_size=_MAX_LINE_BYTES,
        max_field_size=_MAX_LINE_BYTES,
    )
    async with AsyncExitStack() as stack:
        stack.push_async_callback(runner.cleanup)
        sockets = addresses.listen(listen)
        for listening in sockets:
            server = await loop.create_server(connection, sock=listening, ssl=context, backlog=128)
            stack.callback(server.close)
        yield addresses.join(addresses.split(listen)[0], sockets[0].getsockname()[1])
