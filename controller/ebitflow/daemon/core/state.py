"""The decision core. Each method takes one event, and those that return messages want them sent."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from ebitflow.daemon.config import Config
from ebitflow.daemon.core import trials
from ebitflow.daemon.core.blame import Blame
from ebitflow.daemon.core.devices import Devices
from ebitflow.daemon.core.events import Events
from ebitflow.daemon.core.inner import (
    Allocation,
    Decision,
    ExtraProbes,
    SearchedRequest,
    SolverInput,
)
from ebitflow.daemon.core.network import Drain, Measurements, TelemetryError, View
from ebitflow.daemon.core.outer import Cache, Job, SearchResult
from ebitflow.daemon.core.requests import Ending, Request, Requests, Stored
from ebitflow.daemon.core.rollout import Outgoing, Rollout
from ebitflow.daemon.core.roster import Attachment, Roster
from ebitflow.daemon.core.terms import Terms
from ebitflow.physics.operations import sharpness
from ebitflow.planner.model.goal import Goal
from ebitflow.planner.model.resources import raw_rates_hz
from ebitflow.tables import figure
from ebitflow.topology.model import Topology
from ebitflow_api.messages import schedule as api
from ebitflow_api.v1 import control_pb2 as pb
from ebitflow_api.v1.telemetry import Report

_FAILED_S = 30.0
"""A request that caused an exception is left out of plans for this long."""
_REJOIN_S = 4.0
"""After a restart, agents run their last schedules. They get this long to attach and report."""
_LAST_COUNT_S = 3.0
"""A request that has reached its end time waits this long for its agents' count."""


@dataclass(frozen=True)
class Clock:
    monotonic_s: Callable[[], float]
    unix_s: Callable[[], float]


@dataclass(frozen=True)
class Saved:
    """What the store had at start-up."""

    epoch: int = 0
    requests: tuple[Stored, ...] = ()
    drained: frozenset[Drain] = frozenset()


class Core:
    def __init__(
        self,
        config: Config,
        topology: Topology,
        saved: Saved,
        clock: Clock,
        on_change: Callable[[Request], None] = lambda request: None,
    ) -> None:
        self.config = config
        self.topology = topology
        self.clock = clock
        self.events = Events(clock.unix_s)
        self.requests = Requests(on_change, self.events)
        self.roster = Roster()
        self.rollout = Rollout(saved.epoch)
        self.cache = Cache(config.outer_period_s)
        self.measurements = Measurements(topology, config.probe_share)
        self.blame = Blame(topology, config.search.state_model, self.events)
        self.devices = Devices(self.events)
        self.drained = saved.drained
        self.running: Decision | None = None
        self.has_news = True
        """Whether anything changed since the last `inputs`."""
        self._pending: Decision | None = None
        self._failed: dict[str, tuple[str, float]] = {}
        """By request: the cause, and when it is tried again."""
        for stored in saved.requests:
            request = self._note_readouts(self.requests.add(stored))
            request.is_restored = True
            if not stored.ending:
                self.cache.want(stored.terms.goal)
            elif any(stored.sessions):
                # One that ended under an earlier release names no agents, and stays as it is.
                self.requests.await_count(request, clock.monotonic_s())
        self._rejoin_until_s = clock.monotonic_s() + _REJOIN_S if self.requests.open else None

    def _changed(self, links: Iterable[str] | None = ()) -> None:
        self.has_news = True
        starved = {
            r.terms.goal for r in self.requests.open.values() if not r.mix or r.guarantee_broken
        }
        self.cache.note_change(None if links is None else set(links), starved)

    def _node_changed(self, node: str) -> None:
        self._changed(link.id for _, link in self.topology.neighbours.get(node, ()))

    def new_request(self, request_id: str, owner: str, terms: Terms) -> Stored:
        """What to store, and then to `open`."""
        sessions = self._session(terms.source), self._session(terms.destination)
        return Stored(request_id, owner, terms, self.clock.unix_s(), sessions=sessions)

    def _session(self, node: str) -> str:
        return agent.session if (agent := self.roster.attached.get(node)) else ""

    def open(self, stored: Stored) -> Request:
        self.events.record(
            f"request {stored.id} opened: {stored.terms.source} to {stored.terms.destination}"
        )
        self._changed()
        self.cache.want(stored.terms.goal)
        return self._note_readouts(self.requests.add(stored))

    def end(self, request: Request, ending: Ending) -> None:
        if request.id in self.requests.open:
            self.requests.end(request, ending)
            self.requests.await_count(request, self.clock.monotonic_s())
            self.cache.unwant(request.terms.goal)
            self.events.record(f"request {request.id} {ending}")
            self._changed()

    def attach(self, hello: pb.Hello) -> None:
        self.detach(hello.node, "it attached again")
        lacked_rules = self.roster.lacks_rules(self.topology, hello.node)
        now_s, features = self.clock.monotonic_s(), tuple(hello.features)
        self.roster.attach(
            hello.node,
            Attachment(hello.peer_address, hello.session, hello.heartbeat_s, now_s, features),
        )
        if hello.epoch > self.rollout.epoch:
            self._abandon()
            self.rollout.epoch = hello.epoch
        self.events.record(f"node {hello.node} attached")
        self._warn_of_missing_rules(hello.node)
        if self.roster.lacks_rules(self.topology, hello.node) != lacked_rules:
            self._update_measurements()
        self._node_changed(hello.node)

    def _warn_of_missing_rules(self, node: str) -> None:
        if self.roster.lacks_rules(self.topology, node):
            text = f"node {node} has a rule_s, but its agent or driver cannot run rules"
            self.events.record(f"{text}: plans do without", warning=True)

    def _update_measurements(self) -> None:
        missing = self.roster.missing_features(self.topology)
        self.measurements.set_topology(replace(self.topology, missing_features=missing))

    def detach(self, node: str, cause: str) -> None:
        if self.roster.attached.pop(node, None):
            self.roster.suspended.pop(node, None)
            self._lose(node, f"node {node} is down: {cause}")

    def _suspend(self, node: str, cause: str) -> None:
        self.roster.suspend(node, self.clock.monotonic_s())
        self._lose(node, f"node {node} is suspended: {cause}")

    def _lose(self, node: str, text: str) -> None:
        self.rollout.forget(node)
        self._abandon()
        self.events.record(text, warning=True)
        self._node_changed(node)

    def _abandon(self) -> None:
        self.rollout.abandon()
        self._pending, self.has_news = None, True

    def heartbeat(self, node: str, heartbeat: pb.Heartbeat) -> None:
        now_s, agent = self.clock.monotonic_s(), self.roster.attached[node]
        self.roster.hear(node, now_s)
        self.devices.hear(node, agent, heartbeat.device, self.topology.nodes)
        session = self.roster.attached[node].session
        for progress in heartbeat.progress:
            if tried := trials.node_of(progress.request):
                self._take_trial(tried, node, progress)
                continue
            request = self.requests.open.get(progress.request)
            if request is not None and progress.probes and request.terms.goal.source == node:
                self._take_probes(request, progress)
            self.requests.count(progress, node, session)
            if request is None:
                continue
            done = request.stored.progress
            if request.has_met_target:
                self.end(request, "completed")
            elif request.has_lost_target or done.is_in_doubt:
                self.end(request, "closed")
            elif done.is_final:
                self.end(request, "closed" if request.terms.end_time_s is None else "expired")

    def _take_probes(self, request: Request, progress: pb.Progress) -> None:
        self.has_news |= self.requests.take_probes(request, progress, self.config.probe_share / 2)
        if self.blame.suspect(request.refuted_protocols, self.clock.monotonic_s()):
            self._review_trials()

    def _take_trial(self, tried: str, sender: str, progress: pb.Progress) -> None:
        doubted, now_s = self.measurements.doubts, self.clock.monotonic_s()
        if self.blame.take(tried, sender, progress.probes, doubted, now_s):
            self._node_changed(tried)
            self._review_trials()

    def _review_trials(self) -> None:
        now_s, used = self.clock.monotonic_s(), self.running.used if self.running else {}
        self.has_news |= self.blame.review(self.view(), used, self.roster.too_old, now_s)

    def _note_readouts(self, request: Request) -> Request:
        ends = map(self.topology.nodes.get, (request.terms.source, request.terms.destination))
        request.probing.contrast = sharpness(*(end.hardware.eta if end else 1.0 for end in ends))
        request.probing.usual_share = self.config.probe_share / 2
        return request

    def why_unserved(self, terms: Terms) -> str | None:
        """Names an end whose agent is too old for these terms."""
        for end in (terms.source, terms.destination):
            if terms.measure and end in self.roster.too_old:
                return f"the agent of {end} is too old to measure pairs; upgrade it"
        return None

    def _is_agreed(self, terms: Terms) -> bool:
        return self.roster.too_old.isdisjoint((terms.source, terms.destination))

    def report(self, report: Report) -> None:
        """Raises TelemetryError. Only an agent that is attached is believed."""
        if (agent := self.roster.attached.get(report.node)) is None:
            return
        if agent.session != report.session:
            raise TelemetryError(f"it is not from the agent of {report.node} that is attached")
        doubts = self.measurements.doubts
        before = [doubts.get(entry.link) for entry in report.links]
        changed = self.measurements.take(report, len(self.running.used) if self.running else 0)
        for entry, doubt in zip(report.links, before, strict=True):
            self.has_news |= doubts.get(entry.link) != doubt and self._matters(entry.link)
        if changed:
            for link in changed:
                figures = f"{figure(link.rate_hz)} pairs/s at fidelity {link.fidelity:.4f}"
                self.events.record(f"link {link.id} is measured at {figures}")
            self._changed(link.id for link in changed)

    def _matters(self, link: str) -> bool:
        """Doubt of a link that is idle and as stated is not worth new schedules."""
        is_used = self.running is not None and link in self.running.used
        return is_used or link in self.measurements.measured

    def set_drained(self, drain: Drain, drained: bool) -> None:
        self.drained = self.drained | {drain} if drained else self.drained - {drain}
        self.events.record(
            f"{drain.kind} {drain.name} is {'drained' if drained else 'back in service'}"
        )
        if drain.kind == "node":
            self._node_changed(drain.name)
        else:
            self._changed([drain.name])

    def set_topology(self, topology: Topology) -> None:
        for node in self.roster.attached.keys() - topology.nodes.keys():
            self.detach(node, "it is no longer in the topology")
        self.topology = topology
        self._update_measurements()
        self.blame.set_topology(topology)
        for request in self.requests.open.values():
            self._note_readouts(request)
        self.events.record(
            f"topology reloaded: {len(topology.nodes)} nodes, {len(topology.links)} links"
        )
        for node in self.roster.attached:
            self._warn_of_missing_rules(node)
        self._changed(None)

    def check_deadlines(self) -> None:
        now_s, unix_s = self.clock.monotonic_s(), self.clock.unix_s()
        for node in self.roster.silent(now_s):
            self.detach(node, "it has gone silent")
        if now_s - self.rollout.started_s > self.config.ack_timeout_s:
            for node in sorted(self.rollout.awaited):
                self._suspend(node, "it did not acknowledge its schedule")
        for node in self.roster.reinstate(now_s):
            self._node_changed(node)
        self.devices.review(self.topology.nodes, now_s)
        for key in [key for key, (_, retry_s) in self._failed.items() if retry_s <= now_s]:
            del self._failed[key]
            self.has_news = True
        if self.blame.is_review_due(now_s):
            self._review_trials()
        self.requests.give_up_on_counts(now_s, self.roster.too_old)
        for request in list(self.requests.open.values()):
            if (end_s := request.terms.end_time_s) is None or end_s > unix_s:
                continue
            is_counting = request.mix and self._is_agreed(request.terms)
            is_awaited = is_counting and unix_s < end_s + _LAST_COUNT_S
            if not (
                is_awaited or (self._rejoin_until_s is not None and now_s < self._rejoin_until_s)
            ):
                self.end(request, "expired")

    def excuse(self, stalled_s: float) -> None:
        """Time in which the controller itself could not listen counts against no agent."""
        self.roster.excuse(stalled_s)
        self.rollout.started_s += stalled_s

    def view(self) -> View:
        measured, share = dict(self.measurements.measured), self.config.probe_share
        return View(
            self.blame.topology,
            measured,
            self.roster.addresses(),
            self.drained,
            share,
            self.roster.missing_features(self.topology),
            frozenset(self.roster.suspended),
            self.blame.noisy,
            self.roster.too_old,
        )

    def _is_rejoining(self) -> bool:
        if self._rejoin_until_s is None:
            return False
        return self.clock.monotonic_s() < self._rejoin_until_s and not all(
            node in self.roster.attached and self.measurements.has_heard(node)
            for node in self.topology.nodes
        )

    def next_goal(self, *, first: bool, overruns: int = 0) -> Goal | None:
        if self._is_rejoining():
            return None
        return self.cache.next_goal(self.clock.monotonic_s(), first=first, overruns=overruns)

    def next_job(self, *, first: bool, overruns: int = 0) -> Job | None:
        if (goal := self.next_goal(first=first, overruns=overruns)) is None:
            return None
        self.cache.begin(goal)
        search = self.cache.search_for(goal, self.config.search, first=first)
        is_whole = search.strategy == self.config.search.strategy
        own = [s for r in self.requests.open.values() if r.terms.goal == goal for s in r.mix or ()]
        own_hz, used = raw_rates_hz(own), self.running.used if self.running else {}
        others_hz = {link: hz - own_hz.get(link, 0.0) for link, hz in used.items()}
        found = self.cache.found(goal)
        start = [*(share.column.step for share in own), *(found.protocols if found else ())]
        return Job(goal, search, first, self.view(), start, others_hz, is_whole)

    def finish_job(self, job: Job, found: SearchResult) -> None:
        ends = f"{job.goal.source} to {job.goal.destination}"
        if found.ran_out:
            self.events.record(
                f"the search for {ends} needs more than {job.search.time_limit_s:g} s"
            )
        elif found.error:
            self.events.record(f"the search for {ends} failed: {found.error}", warning=True)
        self.cache.finish(job.goal, found, self.clock.monotonic_s())
        self.has_news = True

    def has_rejoined(self) -> bool:
        """Whether the requests from before a restart can be planned again."""
        if self._rejoin_until_s is not None:
            goals = (request.terms.goal for request in self.requests.open.values())
            if not self._is_rejoining() and all(map(self.cache.was_tried, goals)):
                self._rejoin_until_s = None
        return self._rejoin_until_s is None

    def is_ready_to_solve(self) -> bool:
        return self.has_news and self.is_installed() and self.has_rejoined()

    def is_installed(self) -> bool:
        """Whether the last decision has been committed or abandoned."""
        return not self.rollout.awaited

    def note_news(self) -> None:
        self.has_news = True

    def take_news(self) -> SolverInput:
        """The inputs of the next solve. What changes after this asks for another."""
        self.has_news = False
        return self.inputs()

    def running_allocation(self, inputs: SolverInput) -> Allocation:
        last = self.running.allocation if self.running else Allocation({}, {})
        return replace(last, mixes=inputs.running, failures={})

    def inputs(self) -> SolverInput:
        searched, running, barred, shares = [], {}, {}, {}
        by_node: dict[str, list[api.Terms]] = {}
        for request in self.requests.open.values():
            key, owner, terms = request.id, request.stored.owner, request.terms
            found = self.cache.found(goal := terms.goal)
            if reason := self.why_unserved(terms):
                barred[key] = reason
            elif key in self._failed:
                barred[key] = self._failed[key][0]
            elif found:
                improving = not self.cache.is_current(goal)
                searched.append(SearchedRequest(key, owner, terms, found, improving))
            if request.mix is not None:
                running[key] = request.mix
            if is_agreed := self._is_agreed(terms):
                shares[key] = request.probe_share(self.config.probe_share / 2)
            if found or request.is_restored:
                request.is_listed = True
                # A request that is barred has no flows, and waits for an agent that can agree.
                for end, given in request.for_ends(is_agreed=is_agreed or bool(reason)).items():
                    by_node.setdefault(end, []).append(given)
        doubts = dict.fromkeys(self.blame.suspect_links(), 1)
        doubts |= {key: d for key, d in self.measurements.doubts.items() if self._matters(key)}
        probes = ExtraProbes(shares, doubts, self.blame.trials)
        return SolverInput(self.view(), searched, running, by_node, barred, probes)

    def adopt(self, decision: Decision) -> Outgoing:
        """Start installing a decision, unless an agent that it counts on has gone or changed."""
        for key, cause in decision.allocation.failures.items():
            self.events.record(f"request {key} is blocked: {cause}", warning=True)
            self._failed[key], self.has_news = (cause, self.clock.monotonic_s() + _FAILED_S), True
        if not self.view().has_the_agents_of(decision.view):
            self.has_news = True
            return []
        self._pending = decision
        outgoing = self.rollout.start(decision.schedules, self.clock.monotonic_s())
        if not outgoing:
            self._commit()
        # Counts are added last, so that they never make a schedule a new one.
        for node, message in outgoing:
            for terms in message.prepare.terms:
                self.requests.add_count(
                    terms, node, self.roster.attached[node], self.clock.unix_s()
                )
        return outgoing

    def acknowledge(self, node: str, ack: pb.Ack) -> Outgoing:
        if not self.rollout.awaits(node, ack.epoch):
            return []
        if ack.rejection:
            self._suspend(node, f"it rejected its schedule: {ack.rejection[:200]}")
            return []
        self.roster.forgive(node)
        outgoing = self.rollout.accept(node)
        if outgoing:
            self._commit()
        return outgoing

    def _commit(self) -> None:
        assert self._pending is not None
        self.running, self._pending = replace(self._pending, schedules={}), None
        allocation = self.running.allocation
        for key, mix in allocation.mixes.items():
            if request := self.requests.open.get(key):
                reason, improving = allocation.reasons.get(key, ""), key in allocation.improving
                self.requests.set_plan(request, mix, reason, improving, self.rollout.committed)
