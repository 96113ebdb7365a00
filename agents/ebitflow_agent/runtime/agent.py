"""The agent: follows the controller, works its device and reports over MQTT."""

import asyncio
import random
import secrets
import time
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from typing import NoReturn

import aiomqtt
import grpc
import structlog

from ebitflow_agent.drivers import Driver
from ebitflow_agent.executor.machine import Executor, Output
from ebitflow_agent.runtime.applications import Applications
from ebitflow_agent.runtime.peers import Outbox
from ebitflow_agent.runtime.rounds import Rounds
from ebitflow_api.errors import InputError
from ebitflow_api.messages.schedule import (
    DIRECT,
    RESERVATIONS,
    RULES,
    TERMS,
    Schedule,
    ScheduleError,
)
from ebitflow_api.service import address as addresses
from ebitflow_api.service import mqtt, rpc, tasks
from ebitflow_api.service.backoff import Backoff
from ebitflow_api.service.identity import Credentials, Identity
from ebitflow_api.v1 import control_pb2 as pb
from ebitflow_api.v1 import telemetry
from ebitflow_api.v1.control_pb2_grpc import ControlStub
from ebitflow_api.v1.pairs_pb2_grpc import add_PairsServicer_to_server
from ebitflow_api.v1.peer_pb2_grpc import add_PeerServicer_to_server

_Call = grpc.aio.StreamStreamCall[pb.AgentMessage, pb.ControllerMessage]
_REFUSALS = (
    grpc.StatusCode.ALREADY_EXISTS,
    grpc.StatusCode.INVALID_ARGUMENT,
    grpc.StatusCode.NOT_FOUND,
    grpc.StatusCode.PERMISSION_DENIED,
    grpc.StatusCode.UNAUTHENTICATED,
)
_SETTLING_S = 5.0
"""A controller that has not answered by then counts as absent."""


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
    def __init__(self, driver: Driver, config: AgentConfig, address: str, outbox: Outbox) -> None:
        self._address = address
        self.node = driver.config.node
        self.executor = Executor(self.node, random.Random())
        self.rounds = Rounds(self.executor, driver, self._pass_on, config.report_s)
        self.applications = Applications(self.node, self.rounds.device_s, driver.revision)
        self._is_settled = asyncio.Event()
        self._outbox = outbox
        self._config = config
        self._session = secrets.token_hex(8)
        self._reports = 0
        self._is_accepted, self._is_refused = asyncio.Event(), asyncio.Event()
        self._log = structlog.get_logger().bind(node=self.node)

    def _pass_on(self, output: Output) -> None:
        self._outbox.send(output.messages, self.executor.program.peers)
        self.applications.deliver(output.delivered)

    async def settle(self) -> None:
        """Return once the controller has accepted it or is found absent, and not while refused."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_SETTLING_S):
                await self._is_settled.wait()
        if self._is_refused.is_set():
            await self._is_accepted.wait()

    async def work(self) -> NoReturn:
        """Device and topics may be another agent's, so they are used only while accepted."""
        while True:
            await self._is_accepted.wait()
            async with tasks.running(self.rounds.run(), self._report()):
                await self._is_refused.wait()

    async def follow(self) -> NoReturn:
        """Stay attached to the controller."""
        config, backoff, last_cause = self._config, Backoff(random.Random()), ""
        async with rpc.channel(config.controller, config.tls, Identity("controller")) as channel:
            while True:
                if self._is_accepted.is_set():
                    await self.rounds.answered.wait()
                call = ControlStub(channel).Attach()
                writing = asyncio.Lock()
                try:
                    await call.write(pb.AgentMessage(hello=self._hello()))
                    async with tasks.running(self._beat(call, writing)):
                        async for message in call:
                            backoff.reset()
                            last_cause = ""
                            self._is_refused.clear()
                            self._is_accepted.set()
                            self._is_settled.set()
                            if ack := self._obey(message):
                                async with writing:
                                    await call.write(pb.AgentMessage(ack=ack))
                except* (grpc.aio.AioRpcError, asyncio.InvalidStateError):
                    pass
                finally:
                    call.cancel()
                cause, news = await call.details(), "no controller; retrying"
                if await call.code() in _REFUSALS:
                    news = "the controller refuses this agent, which leaves its device alone"
                    self._is_accepted.clear()
                    self._is_refused.set()
                else:
                    self._is_settled.set()
                if cause != last_cause:
                    self._log.warning(news, cause=cause)
                last_cause = cause
                await asyncio.sleep(backoff.delay_s())

    def _hello(self) -> pb.Hello:
        program = self.executor.program
        features = {TERMS: True, RESERVATIONS: program.can_reserve}
        features |= {DIRECT: program.can_reserve, RULES: program.can_run_rules}
        return pb.Hello(
            node=self.node,
            peer_address=self._address,
            epoch=self.executor.program.epoch,
            session=self._session,
            heartbeat_s=self._config.report_s,
            features=[feature for feature, has_it in features.items() if has_it],
        )

    async def _beat(self, call: _Call, writing: asyncio.Lock) -> NoReturn:
        self.applications.report_all_again()
        while True:
            await tasks.wait(self.applications.has_ending, self._config.report_s)
            await self.rounds.answered.wait()
            self.rounds.answered.clear()
            heartbeat = pb.Heartbeat(
                progress=self.applications.progress(),
                device=self.executor.device_health(time.monotonic()),
            )
            async with writing:
                await call.write(pb.AgentMessage(heartbeat=heartbeat))

    def _obey(self, message: pb.ControllerMessage) -> pb.Ack | None:
        program = self.executor.program
        if not message.HasField("prepare"):
            tick_s, was_reserving = program.running.tick_s, bool(program.reserving)
            program.commit(message.commit)
            if program.running.tick_s < tick_s or program.reserving or was_reserving:
                self.rounds.wake()
            return None
        try:
            program.prepare(Schedule.from_proto(message.prepare))
        except ScheduleError as error:
            self._log.warning("schedule rejected", cause=str(error))
            return pb.Ack(epoch=message.prepare.epoch, rejection=str(error))
        return pb.Ack(epoch=message.prepare.epoch)

    async def _report(self) -> NoReturn:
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
        agents, listening = [], {}
        for driver in drivers:
            server, address = rpc.server(config.listen, config.tls, insecure=config.insecure)
            if config.advertise:
                address = addresses.join(config.advertise, addresses.split(address)[1])
            outbox = await stack.enter_async_context(Outbox(driver.config.node, config.tls))
            agents.append(agent := Agent(driver, config, address, outbox))
            add_PeerServicer_to_server(agent.rounds.inbox, server)
            add_PairsServicer_to_server(agent.applications, server)
            await stack.enter_async_context(rpc.serving(server))
            listening[agent.node] = address
        following = [tasks.cancellable(agent.follow()) for agent in agents]
        async with tasks.running(*following, *(agent.work() for agent in agents)):
            await asyncio.gather(*(agent.settle() for agent in agents))
            yield Agents(listening)
