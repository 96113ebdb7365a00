"""The controller's read-only HTTP face, under the same access rules as its gRPC one."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ebitflow.daemon.api.dashboard.routes import Dashboard
from ebitflow.daemon.api.metrics import Snapshot
from ebitflow.daemon.shell.shared import SharedState
from ebitflow.daemon.shell.status import network_status, request_status
from ebitflow_api.errors import InputError
from ebitflow_api.service import address as addresses
from ebitflow_api.service import web as http
from ebitflow_api.service.identity import Credentials, Identity
from ebitflow_api.service.tasks import running

_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class _Expiries(Collector):
    def __init__(self, tls: Credentials) -> None:
        self._gate = tls.gate

    def collect(self) -> Iterator[Metric]:
        family = GaugeMetricFamily(
            "ebitflow_certificate_expiry_timestamp_seconds",
            "When the certificate that an identity last showed ends",
            labels=["identity"],
        )
        for name, end_time_s in self._gate.end_times_s().items():
            family.add_metric([name], end_time_s)
        yield family


def _require_role(request: web.Request, *roles: str) -> Identity | None:
    who = http.caller(request)
    if who is not None and who.role not in roles:
        raise web.HTTPForbidden(text=f"this page is for the roles {', '.join(roles)}")
    return who


@asynccontextmanager
async def serving_http(shared: SharedState, listen: str) -> AsyncIterator[str]:
    """Yields the address."""
    tls, (host, _) = shared.core.config.tls, addresses.split(listen)
    if tls:
        shared.latencies.registry.register(_Expiries(tls))

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        # A web page could otherwise point a name of its own at loopback and read us from a browser.
        if (
            not tls
            and addresses.is_loopback(host)
            and not addresses.is_loopback(request.url.host or "")
        ):
            raise web.HTTPForbidden(text="open this page by a loopback address")
        response = await handler(request)
        response.headers.update(_HEADERS)
        return response

    async def metrics(request: web.Request) -> web.Response:
        _require_role(request, "operator", "monitor")
        snapshot = Snapshot(
            network_status(shared.core, shared.broker_connected, shared.dropped_telemetry),
            [request_status(r, with_protocols=False) for r in shared.core.requests.open.values()],
        )
        body = generate_latest(shared.latencies.registry) + await asyncio.to_thread(
            generate_latest, snapshot
        )
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})

    app = web.Application(middlewares=[guard])
    app.router.add_get("/metrics", metrics)
    dashboard = Dashboard(shared, lambda request: _require_role(request, "operator", "client"))
    app.router.add_routes(dashboard.routes())
    async with AsyncExitStack() as stack:
        try:
            address = await stack.enter_async_context(http.serving(app, listen, tls))
        except InputError as error:
            raise InputError(f"{error}; set --http") from None
        async with running(dashboard.keep_history()):
            yield address
