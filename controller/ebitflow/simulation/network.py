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
from ebitflow_agent.drivers import ReservedPair
from ebitflow_agent.executor.machine import Executor, Output
from ebitflow_agent.executor.state.outcomes import Outcomes
from ebitflow_agent.testbed.remote import Reading
from ebitflow_api.messages.schedule import Schedule

_OBJECTS_PER_COLLECTION = 200_000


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
        self.inbox: list[tuple[str, Outcomes]] = []
        self.pairs: list[ReservedPair] = []
        self.delays_s: dict[str, float] = {}
        """Of its messages, by peer."""
        self.busy_s = 0.0
        """Until then its device is at work."""
        self.is_called = False
        """Whether it has a round coming at `busy_s`."""
        self.alarm_s = math.inf
        self.period_s = math.inf
        """The next round on the grid of its schedule's tick."""


_Event = tuple[float, int, _Agent, ReservedPair | tuple[str, Outcomes] | None]
"""What reaches an agent at some time: a pair, a message, or nothing but a call to look."""


class VirtualNetwork:
    """A node sees each herald and message one reaction time after it arrives.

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
        self.world = physical_layer(topology, backend, rng.getrandbits(64))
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

    def install(self, schedules: Mapping[str, Schedule]) -> None:
        for node, schedule in schedules.items():
            agent = self._agents[node]
            was_idle = not agent.executor.program.running.flows
            agent.executor.program.prepare(schedule)
            agent.executor.program.commit(schedule.epoch)
            if schedule.flows or not was_idle:
                agent.period_s = self.time_s
                self._set_alarm(agent, max(self.time_s, agent.busy_s))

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
                for node, pair in world.step():
                    heapq.heappush(
                        events, (physical_s + reaction_s, next(order), agents[node], pair)
                    )
                physical_s = world.next_event_s()
                continue
            if own_s > end_s:
                break
            _, _, agent, news = heapq.heappop(events)
            if news is None:
                if own_s == agent.alarm_s:
                    agent.alarm_s = math.inf
                    if own_s < (due_s := min(agent.executor.due_s(), agent.period_s)):
                        self._set_alarm(agent, due_s)
                        continue
                elif not (agent.is_called and own_s == agent.busy_s):
                    continue
            elif isinstance(news, ReservedPair):
                agent.pairs.append(news)
            else:
                agent.inbox.append(news)
                if not agent.executor.program.reserving:
                    continue
            if own_s >= agent.busy_s:
                self._round(agent, own_s)
            elif not agent.is_called:
                self._call_when_free(agent)
        self.time_s = end_s
        return Reading(end_s, world.ledger.snapshot(), world.ledger.misdelivered)

    def _call_when_free(self, agent: _Agent) -> None:
        agent.is_called = True
        heapq.heappush(self._events, (agent.busy_s, next(self._order), agent, None))

    def _set_alarm(self, agent: _Agent, due_s: float) -> None:
        if due_s < agent.alarm_s:
            agent.alarm_s = due_s
            heapq.heappush(self._events, (due_s, next(self._order), agent, None))

    def _round(self, agent: _Agent, now_s: float) -> None:
        executor, program = agent.executor, agent.executor.program
        batch = executor.begin(now_s, agent.inbox, agent.pairs)
        agent.inbox.clear()
        agent.pairs.clear()
        agent.is_called, done_s = False, now_s
        if program.is_periodic or executor.has_operations():
            self._executes += 1
            result = self.world.execute(agent.name, batch, now_s)
            output, agent.busy_s = executor.finish(result), result.time_s
            done_s = result.time_s
            if program.reserving and executor.has_operations():
                self._call_when_free(agent)
        else:
            output = executor.skip()
        if output.messages:
            self._send(agent, output.messages, done_s)
        if self._on_output is not None:
            self._on_output(agent.name, output)
        if not program.is_periodic:
            agent.period_s = math.inf
        elif now_s >= agent.period_s:
            tick_s = program.running.tick_s
            agent.period_s = (math.floor(now_s / tick_s + 0.25) + 1) * tick_s
        if (due_s := executor.due_s()) < agent.alarm_s or agent.period_s < agent.alarm_s:
            self._set_alarm(agent, max(now_s, min(due_s, agent.period_s)))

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
