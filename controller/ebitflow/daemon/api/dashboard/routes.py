"""Serves the page and the state that it shows."""

import asyncio
import json
from collections import deque
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any, NoReturn

from aiohttp import web
from google.protobuf.json_format import MessageToDict
from google.protobuf.message import Message

from ebitflow.daemon.api.clients import may_see
from ebitflow.daemon.core.requests import Request
from ebitflow.daemon.shell.shared import SharedState
from ebitflow.daemon.shell.status import network_status, planned_bps, request_status
from ebitflow.planner.model.steps import walk
from ebitflow.topology.layout import layout
from ebitflow.topology.model import Topology
from ebitflow_api.service import tasks
from ebitflow_api.service.identity import Identity

_STATIC = Path(__file__).with_name("static")
_HISTORY_S = 180


def _plain(message: Message) -> dict[str, Any]:
    return MessageToDict(
        message, always_print_fields_with_no_presence=True, preserving_proto_field_name=True
    )


class Dashboard:
    def __init__(
        self, shared: SharedState, viewer: Callable[[web.Request], Identity | None]
    ) -> None:
        """`viewer` says who is asking, or raises if they may not."""
        self._shared, self._core, self._viewer = shared, shared.core, viewer
        self._history: dict[str, deque[tuple[float, float, float | None]]] = {}
        self._laid_out: tuple[Topology, asyncio.Future[str]] | None = None

    def routes(self) -> list[web.RouteDef]:
        files = [web.get(f"/{path.name}", self._file) for path in _STATIC.iterdir()]
        return [
            web.get("/", self._file),
            web.get("/state", self._state),
            web.get("/layout", self._layout),
            *files,
        ]

    async def keep_history(self) -> NoReturn:
        while True:
            await asyncio.sleep(1)
            now_s, old = self._core.clock.unix_s(), self._history
            self._history = {
                key: old.get(key) or deque(maxlen=_HISTORY_S) for key in self._core.requests.open
            }
            for key, request in self._core.requests.open.items():
                # Without the testbed's audits, probes say what is delivered.
                delivered = request.audited(last=2) or request.probed_bps()
                self._history[key].append((now_s, planned_bps(request), delivered and delivered[0]))

    async def _file(self, request: web.Request) -> web.StreamResponse:
        self._viewer(request)
        return web.FileResponse(_STATIC / (request.path[1:] or "index.html"))

    async def _layout(self, request: web.Request) -> web.Response:
        self._viewer(request)
        topology = self._core.topology
        if self._laid_out is None or self._laid_out[0] is not topology:
            work = asyncio.to_thread(lambda: json.dumps(list(layout(topology).items())))
            self._laid_out = (topology, tasks.spawn(work))
        return web.json_response(text=await asyncio.shield(self._laid_out[1]))

    async def _state(self, request: web.Request) -> web.Response:
        shared, who = self._shared, self._viewer(request)
        own = {key: entry for key, entry in self._core.requests.open.items() if may_see(who, entry)}
        chosen = own.get(request.query.get("request", "")) or next(iter(own.values()), None)
        network = network_status(self._core, shared.broker_connected, shared.dropped_telemetry)
        state = {
            "network": network,
            "topology": str(id(self._core.topology)),
            "requests": [request_status(entry, with_protocols=False) for entry in own.values()],
            "chosen": chosen and self._details(chosen),
            "latencies": [
                {"stage": stage, "median_s": median(recent), "worst_s": max(recent)}
                for stage, recent in shared.latencies.recent.items()
                if recent
            ],
            # Events name other clients' requests.
            "events": list(self._core.events.recent)[-60:]
            if who is None or who.role == "operator"
            else [],
        }
        return web.json_response(text=await asyncio.to_thread(json.dumps, state, default=_plain))

    def _details(self, request: Request) -> dict[str, object]:
        steps = {
            step.id: {
                "op": step.op,
                "ends": step.ends,
                "node": step.node,
                "link": step.link,
                "inputs": [source.id for source in step.inputs],
                "rotations": step.rotations,
            }
            for step in walk(share.column.step for share in request.mix or ())
        }
        history = list(self._history.get(request.id, ()))
        return {"status": request_status(request), "steps": steps, "history": history}
