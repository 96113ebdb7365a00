"""Puts the controller together and runs it."""

import gc
from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from dataclasses import dataclass

import grpc
import structlog
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from ebitflow.daemon.api.agents import AgentApi
from ebitflow.daemon.api.clients import ClientApi
from ebitflow.daemon.api.operations import OperationsApi
from ebitflow.daemon.api.telemetry import TelemetryReceiver
from ebitflow.daemon.api.web import serving_http
from ebitflow.daemon.config import Config
from ebitflow.daemon.shell.commands import Commands, read_topology
from ebitflow.daemon.shell.loops import InnerLoop, keep_deadlines
from ebitflow.daemon.shell.searches import OuterLoop
from ebitflow.daemon.shell.shared import SharedState
from ebitflow.daemon.shell.store import Store
from ebitflow.daemon.shell.threads import SerialThread
from ebitflow_api.errors import InputError
from ebitflow_api.service import mqtt, revocations, rpc, tasks
from ebitflow_api.service.identity import Credentials
from ebitflow_api.v1.control_pb2_grpc import add_ControlServicer_to_server
from ebitflow_api.v1.controller_pb2_grpc import add_ControllerServicer_to_server
from ebitflow_api.v1.operations_pb2_grpc import add_OperationsServicer_to_server

_SERVICES = ("ebitflow.v1.Controller", "ebitflow.v1.Control", "ebitflow.v1.Operations")
_OBJECTS_PER_COLLECTION = 20_000
"""Cutting one plan makes thousands, and at Python's default a request would wait for the collector.

Agents keep the default: they allocate so little that ended gRPC calls would pile up.
"""

_log = structlog.get_logger()


@dataclass(frozen=True)
class Controller:
    addresses: Mapping[str, str]
    commands: Commands

    async def reload(self) -> None:
        # The cause is in the log.
        with suppress(InputError):
            await self.commands.reload()


def _restore_revocations(store: Store, tls: Credentials | None) -> None:
    if tls and store.revocations:
        try:
            tls.gate.add(store.revocations)
        except InputError:
            _log.warning("the store's revocation list is another authority's, and is not used")


@asynccontextmanager
async def run_controller(config: Config) -> AsyncIterator[Controller]:
    """Yields once the API answers. Requests wait in `planning` until the planner has loaded."""
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    topology = await read_topology(config)
    async with AsyncExitStack() as stack:
        store = stack.enter_context(closing(Store(config.store)))
        if config.store is None:
            _log.warning("no store is set, so a restart forgets all requests")
        _restore_revocations(store, config.tls)
        server, address = rpc.server(config.listen, config.tls, insecure=config.insecure)
        shared = SharedState(config, topology, store.saved)
        solving, cutting, storing = (
            stack.enter_context(closing(SerialThread(name))) for name in ("solve", "cut", "store")
        )
        inner, outer = InnerLoop(shared, solving, cutting), stack.enter_context(OuterLoop(shared))
        commands = Commands(shared, inner, store, storing)
        stack.push_async_callback(commands.save_progress)
        add_ControllerServicer_to_server(ClientApi(shared, commands), server)
        add_ControlServicer_to_server(AgentApi(shared), server)
        add_OperationsServicer_to_server(OperationsApi(commands, config.tls), server)
        addresses = {"controller": address}
        if config.http:
            addresses["http"] = await stack.enter_async_context(serving_http(shared, config.http))
        # The loops stop before the streams do, so that agents keep their last schedules.
        await stack.enter_async_context(_serving(server))
        shared.core.events.record(f"the API is up at {address}")
        async with tasks.running(
            inner.run(),
            outer.run(),
            keep_deadlines(shared),
            commands.keep_saving(),
            revocations.follow(None, config.tls),
            mqtt.stay_connected(config.broker, config.tls, TelemetryReceiver(shared).listen),
        ):
            yield Controller(addresses, commands)


@asynccontextmanager
async def _serving(server: grpc.aio.Server) -> AsyncIterator[None]:
    """With the standard health and reflection services."""
    checks = health.aio.HealthServicer()
    health_pb2_grpc.add_HealthServicer_to_server(checks, server)
    names = (*_SERVICES, health.SERVICE_NAME, reflection.SERVICE_NAME)
    reflection.enable_server_reflection(names, server)
    for name in _SERVICES:
        await checks.set(name, health_pb2.HealthCheckResponse.SERVING)
    async with rpc.serving(server):
        try:
            yield
        finally:
            await checks.enter_graceful_shutdown()
