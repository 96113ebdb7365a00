"""Runs the agents' executors on a physical layer in one process, in seeded virtual time."""

import gc
import heapq
import math
import random
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import count

from ebitflow.planner.search.paths import message_delay_s
from ebitflow.simulation.hardware import physical_layer
from ebitflow.topology.model import Topology
from ebitflow_agent.drivers import Action, Batch, Born, DeviceError, Event, ReservedPair, Result
from ebitflow_agent.executor.machine import Executor, Output
from ebitflow_agent.executor.state.outcomes import Outcomes
from ebitflow_agent.testbed.physics import News
from ebitflow_agent.testbed.remote import Reading
from ebitflow_api.messages.schedule import Schedule

_OBJECTS_PER_COLLECTION = 200_000
_QUEUED = Action.QUEUED


@contextmanager
def _collecting_rarely() -> Iterator[None]:
    """Pairs are freed by their reference counts, so looking for cycles among them only costs."""
    usual = gc.get_threshold()
    if 0 < usual[0] < _OBJECTS_PER_COLLECTION:
        gc.set_threshold(_OBJECTS_PER_COLLECTION)
    try:
        yield
    finally:
        if usual[0] != _OBJECTS_PER_COLLECTION:
            gc.set_threshold(*usual)


class _Agent:
    def __init__(self, name: str, executor: Executor) -> None:
        self.name, self.executor = name, executor
        self.clock_offset_s = 0.0
        self.delays_s: dict[str, float] = {}
        """Of its messages, by peer."""
        self.busy_s = 0.0
        """Until then its device is at work."""
        self.is_called = False
        """Whether it has a round coming at `busy_s`."""
        self.alarm_s = math.inf


_Event = tuple[float, int, _Agent, News | tuple[str, Outcomes] | None]
"""What reaches an agent at some time: its device's news, a message, or a call to look."""


class VirtualNetwork:
    """A node sees each herald and message one reaction time after it arrives.

    A device's rules see a herald after their own time. What they do reaches the agent at once,
    since passing an outcome on to a peer, and that peer's acting on it, is one reaction.

    network = VirtualNetwork(topology, seed=1)
    network.install(schedules)
    start = network.run(2.0)
    print(network.run(10.0).since(start, request_id))
    """

    def __init__(
        self,
        topology: Topology,
        seed: int,
        backend: str = "builtin",
        make_executor: Callable[[str, random.Random], Executor] = Executor,
        mishaps: Callable[[], Sequence[float]] | None = None,
        on_output: Callable[[str, Output], None] | None = None,
    ) -> None:
        """`mishaps` gives the extra delays of a message: none loses it, and two repeat it."""
        rng = random.Random(seed)
        self.world = physical_layer(
            topology, backend, rng.getrandbits(64), random.Random(f"bases {seed}")
        )
        self._own_world = self.world
        self._agents = {
            node: _Agent(node, make_executor(node, random.Random(rng.getrandbits(64))))
            for node in topology.nodes
        }
        self.time_s = 0.0
        self._reaction_s, self._mishaps, self._on_output = (
            topology.timing.reaction_s,
            mishaps,
            on_output,
        )
        self._topology = topology
        self._events: list[_Event] = []
        self._order = count()
        self._executes = 0
        """Counts device calls, each of which may move the physical layer's next event."""

    @property
    def executors(self) -> Mapping[str, Executor]:
        return {node: agent.executor for node, agent in self._agents.items()}

    def restart(self, node: str, executor: Executor) -> None:
        self._agents[node].executor = executor

    def set_clock(self, node: str, offset_s: float) -> None:
        """Have a node read its device time this far ahead. The physical layer's stamps stay."""
        self._agents[node].clock_offset_s = offset_s
        self._call_when_free(self._agents[node], self.time_s)

    def install(self, schedules: Mapping[str, Schedule]) -> None:
        for node, schedule in schedules.items():
            agent = self._agents[node]
            was_idle = not agent.executor.program.running.flows
            agent.executor.program.prepare(schedule)
            agent.executor.program.commit(schedule.epoch)
            if schedule.flows or not was_idle:
                self._call_when_free(agent, self.time_s)

    @_collecting_rarely()
    def run(self, seconds: float) -> Reading:
        world, events, order, agents = self.world, self._events, self._order, self._agents
        end_s, reaction_s = self.time_s + seconds, self._reaction_s
        physical_s, executes = world.next_event_s(), self._executes
        while True:
            if executes != self._executes:
                physical_s, executes = world.next_event_s(), self._executes
            own_s = events[0][0] if events else math.inf
            if physical_s <= own_s:
                if physical_s > end_s:
                    break
                for node, told in world.step():
                    if isinstance(told, list):
                        self._report(agents[node], told, physical_s)
                    else:
                        seen_s = physical_s + reaction_s
                        heapq.heappush(events, (seen_s, next(order), agents[node], told))
                physical_s, executes = world.next_event_s(), self._executes
                continue
            if own_s > end_s:
                break
            _, _, agent, news = heapq.heappop(events)
            if news is None:
                if own_s == agent.alarm_s:
                    agent.alarm_s = math.inf
                    if own_s < (due_s := agent.executor.due_s() - agent.clock_offset_s):
                        self._set_alarm(agent, due_s)
                        continue
                elif not (agent.is_called and own_s == agent.busy_s):
                    continue
            elif isinstance(news, ReservedPair):
                agent.executor.device.heralded.append(news)
            elif isinstance(news, list):
                agent.executor.device.reported += news
            elif not agent.executor.receive(*news, own_s + agent.clock_offset_s):
                continue
            if own_s >= agent.busy_s:
                self._round(agent, own_s)
            else:
                self._call_when_free(agent, own_s)
        self.time_s = end_s
        return Reading(end_s, world.ledger.snapshot(), world.ledger.misdelivered)

    def _report(self, agent: _Agent, reported: list[Event], now_s: float) -> None:
        at_once, is_urgent = agent.executor.device.reported, False
        for event in reported:
            if type(event) is not Born:
                is_urgent = True
            elif event.action is not _QUEUED:
                waited_s = now_s + agent.clock_offset_s - event.time_s
                left_s = self._reaction_s - waited_s if 0 <= waited_s < self._reaction_s else 0.0
                later: _Event = (now_s + left_s, next(self._order), agent, [event])
                heapq.heappush(self._events, later)
                continue
            at_once.append(event)
        if not is_urgent:
            return
        if now_s >= agent.busy_s:
            self._round(agent, now_s)
        else:
            self._call_when_free(agent, now_s)

    def _call_when_free(self, agent: _Agent, now_s: float) -> None:
        if not agent.is_called:
            agent.is_called, agent.busy_s = True, max(agent.busy_s, now_s)
            heapq.heappush(self._events, (agent.busy_s, next(self._order), agent, None))

    def _set_alarm(self, agent: _Agent, due_s: float) -> None:
        if due_s < agent.alarm_s:
            agent.alarm_s = due_s
            heapq.heappush(self._events, (due_s, next(self._order), agent, None))

    def _round(self, agent: _Agent, now_s: float) -> None:
        executor, agent.is_called, agent.busy_s = agent.executor, False, now_s
        batch = executor.begin(now_s + agent.clock_offset_s, now_s)
        answer = None if batch is None else self._execute(agent, batch, now_s)
        output = executor.finish(answer, is_trusted=self.world is self._own_world)
        if output.messages:
            self._send(agent, output.messages, agent.busy_s)
        if self._on_output is not None:
            self._on_output(agent.name, output)
        if executor.health.failures_in_a_row:
            agent.busy_s += executor.health.pause_s
        if (due_s := executor.due_s() - agent.clock_offset_s) <= now_s:
            # With an offset, rounding can leave a due time just ahead of the node's own clock.
            self._call_when_free(agent, now_s + 1e-7 * bool(agent.clock_offset_s))
        else:
            self._set_alarm(agent, due_s)

    def _execute(self, agent: _Agent, batch: Batch, now_s: float) -> Result | DeviceError:
        self._executes += 1
        try:
            result = self.world.execute(agent.name, batch, now_s)
        except DeviceError as error:
            return error
        if batch.swaps or batch.purifications:
            agent.busy_s = now_s + self._topology.nodes[agent.name].hardware.gate_s
        return result

    def _send(self, sender: _Agent, messages: Mapping[str, Outcomes], sent_s: float) -> None:
        for name, outcomes in messages.items():
            if name not in sender.delays_s:
                sender.delays_s[name] = message_delay_s(self._topology, sender.name, name)
            peer, due_s = self._agents[name], sent_s + sender.delays_s[name]
            # A node that works by the period spends its reaction time within that.
            due_s += self._reaction_s if peer.executor.program.reserving else 1e-9
            for extra_s in self._mishaps() if self._mishaps else (0.0,):
                event = due_s + extra_s, next(self._order), peer, (sender.name, outcomes)
                heapq.heappush(self._events, event)
