"""The agent: ticks its device, follows the controller and reports over MQTT."""

import asyncio
import math
import random
import secrets
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from functools import partial
from typing import NoReturn

import aiomqtt
import grpc
import structlog

from ebitflow_agent.drivers import DeviceError, Driver
from ebitflow_agent.executor.machine import Executor
from ebitflow_agent.runtime.applications import Applications
from ebitflow_agent.runtime.peers import Inbox, Outbox
from ebitflow_api import address as addresses
from ebitflow_api import mqtt, rpc, tasks
from ebitflow_api.backoff import Backoff
from ebitflow_api.errors import InputError
from ebitflow_api.identity import Credentials, Identity
from ebitflow_api.schedule import Schedule, ScheduleError
from ebitflow_api.v1 import control_pb2 as pb
from ebitflow_api.v1 import telemetry
from ebitflow_api.v1.control_pb2_grpc import ControlStub
from ebitflow_api.v1.pairs_pb2_grpc import add_PairsServicer_to_server
from ebitflow_api.v1.peer_pb2_grpc import add_PeerServicer_to_server

_Call = grpc.aio.StreamStreamCall[pb.AgentMessage, pb.ControllerMessage]


@dataclass(frozen=True)
class AgentConfig:
    controller: str
    broker: str
    listen: str = "127.0.0.1:0"
    advertise: str | None = None
    """The host at which peers reach this agent, if it is not the one in `listen`."""
    report_s: float = 1.0
    """Wall-clock time between telemetry reports, and between heartbeats."""
    tls: Credentials | None = None
    insecure: bool = False

    def __post_init__(self) -> None:
        for address in (self.controller, self.broker, self.listen):
            addresses.split(address)
        if not 0.05 <= self.report_s <= 60:
            raise InputError(f"the report period is {self.report_s} s; write 0.05 to 60")
        if addresses.split(self.listen)[0] in ("0.0.0.0", "::") and not self.advertise:
            raise InputError(f"peers cannot dial {self.listen}; name this host with --advertise")


class Agent:
    def __init__(self, driver: Driver, config: AgentConfig, address: str) -> None:
        self._address = address
        self.node = driver.config.node
        self.executor = Executor(self.node, random.Random())
        self.inbox = Inbox()
        self.applications = Applications(self.node)
        self._driver = driver
        self._config = config
        self._session = secrets.token_hex(8)
        self._reports = 0
        self._ticked = asyncio.Event()
        self._wake = asyncio.Event()
        self._log = structlog.get_logger().bind(node=self.node)

    async def tick(self, outbox: Outbox) -> NoReturn:
        """Needs neither controller nor broker: without them the last schedule goes on."""
        executor, driver = self.executor, self._driver
        backoff, failing = Backoff(random.Random(), longest_s=1.0), False
        while True:
            started_s = driver.time_s()
            batch = executor.begin(started_s, self.inbox.take())
            try:
                output = executor.finish(await driver.execute(batch))
            except DeviceError as error:
                executor.finish(None)
                if not failing:
                    self._log.warning("device failed; retrying", cause=str(error))
                failing = True
                await asyncio.sleep(backoff.delay_s())
                continue
            failing = False
            backoff.reset()
            outbox.send(output.messages, executor.program.peers)
            self.applications.deliver(output.delivered)
            self._ticked.set()
            # All nodes tick on the same grid of device time, so what one says in a tick is there
            # for the others' next. Heartbeats vouch for ticks, so none is longer than theirs.
            tick_s = executor.program.running.tick_s
            due_s = (math.floor(started_s / tick_s + 0.25) + 1) * tick_s
            wait_s = (due_s - driver.time_s()) / driver.speed
            await tasks.wait(self._wake, min(wait_s, self._config.report_s))

    async def follow(self) -> NoReturn:
        """Stay attached to the controller."""
        config, backoff, last_cause = self._config, Backoff(random.Random()), ""
        async with rpc.channel(config.controller, config.tls, Identity("controller")) as channel:
            while True:
                await self._ticked.wait()
                call = ControlStub(channel).Attach()
                writing = asyncio.Lock()
                try:
                    await call.write(pb.AgentMessage(hello=self._hello()))
                    async with tasks.running(self._beat(call, writing)):
                        async for message in call:
                            backoff.reset()
                            last_cause = ""
                            if ack := self._obey(message):
                                async with writing:
                                    await call.write(pb.AgentMessage(ack=ack))
                except* (grpc.aio.AioRpcError, asyncio.InvalidStateError):
                    pass
                finally:
                    call.cancel()
                if (cause := await call.details()) != last_cause:
                    self._log.warning("no controller; retrying", cause=cause)
                last_cause = cause
                await asyncio.sleep(backoff.delay_s())

    def _hello(self) -> pb.Hello:
        return pb.Hello(
            node=self.node,
            peer_address=self._address,
            epoch=self.executor.program.epoch,
            session=self._session,
            heartbeat_s=self._config.report_s,
        )

    async def _beat(self, call: _Call, writing: asyncio.Lock) -> NoReturn:
        while True:
            self._ticked.clear()
            await asyncio.sleep(self._config.report_s)
            await self._ticked.wait()
            requests = {flow.spec.request for flow in self.executor.program.flows.values()}
            heartbeat = pb.Heartbeat(progress=self.applications.progress(requests))
            async with writing:
                await call.write(pb.AgentMessage(heartbeat=heartbeat))

    def _obey(self, message: pb.ControllerMessage) -> pb.Ack | None:
        program = self.executor.program
        if not message.HasField("prepare"):
            tick_s = program.running.tick_s
            program.commit(message.commit)
            if program.running.tick_s < tick_s:
                self._wake.set()
            return None
        try:
            program.prepare(Schedule.from_proto(message.prepare))
        except ScheduleError as error:
            self._log.warning("schedule rejected", cause=str(error))
            return pb.Ack(epoch=message.prepare.epoch, rejection=str(error))
        return pb.Ack(epoch=message.prepare.epoch)

    async def report(self) -> NoReturn:
        offline = telemetry.Status(node=self.node, online=False).model_dump_json()
        will = aiomqtt.Will(telemetry.status_topic(self.node), offline, qos=1)
        await mqtt.stay_connected(self._config.broker, self._config.tls, self._publish, will)

    async def _publish(self, client: aiomqtt.Client) -> NoReturn:
        online = telemetry.Status(node=self.node, online=True).model_dump_json()
        await client.publish(telemetry.status_topic(self.node), online)
        while True:
            await asyncio.sleep(self._config.report_s)
            self._reports += 1
            report = telemetry.Report(
                node=self.node,
                session=self._session,
                sequence=self._reports,
                links=self.executor.gauge.reports(),
            )
            await client.publish(telemetry.report_topic(self.node), report.model_dump_json())


@dataclass(frozen=True)
class Agents:
    addresses: Mapping[str, str]
    """By node."""


@asynccontextmanager
async def run_agents(drivers: Iterable[Driver], config: AgentConfig) -> AsyncIterator[Agents]:
    """A real node runs one. An emulation of many nodes can run several in a process."""
    async with AsyncExitStack() as stack:
        listening = {}
        work: list[Callable[[], Coroutine[None, None, object]]] = []
        for driver in drivers:
            server, address = rpc.server(config.listen, config.tls, insecure=config.insecure)
            if config.advertise:
                address = addresses.join(config.advertise, addresses.split(address)[1])
            agent = Agent(await stack.enter_async_context(driver), config, address)
            add_PeerServicer_to_server(agent.inbox, server)
            add_PairsServicer_to_server(agent.applications, server)
            await stack.enter_async_context(rpc.serving(server))
            outbox = await stack.enter_async_context(Outbox(agent.node, config.tls))
            work += [partial(agent.tick, outbox), agent.follow, agent.report]
            listening[agent.node] = address
        async with tasks.running(*(job() for job in work)):
            yield Agents(listening)
