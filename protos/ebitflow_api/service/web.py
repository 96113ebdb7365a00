"""Opens HTTP servers. Every one in ebitflow is made here."""

import json
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from ebitflow_api.errors import ServiceError
from ebitflow_api.service import address as addresses
from ebitflow_api.service.identity import Credentials, Identity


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


@asynccontextmanager
async def serving(app: web.Application, listen: str, tls: Credentials | None) -> AsyncIterator[str]:
    """Yields the address that it holds. With TLS, callers need a certificate that is in force."""
    context = tls.context(ssl.Purpose.CLIENT_AUTH) if tls else None
    if tls:
        app.middlewares.insert(0, _refusing_revoked(tls))
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)
    await runner.setup()
    try:
        sockets = addresses.listen(listen)
        for listening in sockets:
            await web.SockSite(runner, listening, ssl_context=context).start()
        yield addresses.join(addresses.split(listen)[0], sockets[0].getsockname()[1])
    finally:
        await runner.cleanup()
