"""The controller's core and the agents' executors together, in seeded virtual time."""

import random
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ebitflow.daemon.config import Config
from ebitflow.daemon.core.outer import run_job
from ebitflow.daemon.core.requests import Request
from ebitflow.daemon.core.scheduler import Scheduler
from ebitflow.daemon.core.solver import Solver
from ebitflow.daemon.core.state import Clock, Core, Saved
from ebitflow.daemon.core.terms import Terms
from ebitflow.physics.operations import sharpness
from ebitflow.planner.strategies import make_search
from ebitflow.simulation.network import VirtualNetwork
from ebitflow.topology.model import Topology
from ebitflow_agent.executor.delivery.account import Account, LocalPair
from ebitflow_agent.executor.machine import Executor, Output
from ebitflow_api.messages import schedule as api
from ebitflow_api.messages.probes import mismatch_rate
from ebitflow_api.v1 import control_pb2 as pb
from ebitflow_api.v1.telemetry import LinkReport, Report

_SLICES = 20
"""Of each second. The times of deliveries are rounded up to these."""


class _Controller:
    """Agents report once a second, and schedules are installed at once. There are no audits."""

    def __init__(self, topology: Topology, **search: Any) -> None:
        self.topology, self.now_s, self.is_down = topology, 0, False
        self._config = Config("", make_search("optimal", **search))
        self._opened = 0
        self._restarts: Counter[str] = Counter()
        self._start(Saved())

    def _start(self, saved: Saved) -> None:
        clock, model = (
            Clock(lambda: self.now_s, lambda: self.now_s),
            self._config.search.state_model,
        )
        self.core = Core(self._config, self.topology, saved, clock)
        self._solver, self._scheduler = Solver(model, self._config.policy), Scheduler(model)
        for node in self.topology.nodes:
            self.attach(node)

    def restart_controller(self) -> None:
        requests = self.core.requests
        stored = tuple(r.stored for r in (*requests.ended.values(), *requests.open.values()))
        self.is_down = False
        self._start(Saved(self.core.rollout.epoch, stored))

    def attach(self, node: str) -> None:
        features = (api.TERMS, api.RESERVATIONS, api.DIRECT, api.RULES)
        hello = pb.Hello(node=node, peer_address=node, heartbeat_s=1, features=features)
        hello.session = self._session(node)
        self.core.attach(hello)

    def _session(self, node: str) -> str:
        return f"{node}-{self._restarts[node]}"

    def open(self, source: str, destination: str, **terms: Any) -> Request:
        self._opened += 1
        asked = Terms(source, destination, **terms)
        return self.core.open(self.core.new_request(f"r{self._opened}", "", asked))

    def run(self, seconds: int, until: Callable[[], object] = bool) -> int | None:
        """Return after how many seconds `until` held, if it did."""
        for second in range(1, seconds + 1):
            if not self.is_down:
                self.decide()
            self._work()
            self.now_s += 1
            for node in () if self.is_down else list(self.core.roster.attached):
                links, progress = self._news(node)
                self.core.report(
                    Report(node=node, session=self._session(node), sequence=self.now_s, links=links)
                )
                self.core.heartbeat(node, pb.Heartbeat(progress=progress))
            if until():
                return second
        return None

    def decide(self) -> None:
        core = self.core
        core.check_deadlines()
        for first in (True, False):
            while job := core.next_job(first=first):
                core.finish_job(job, run_job(job))
        if core.is_ready_to_solve():
            inputs = core.take_news()
            sent = core.adopt(
                self._scheduler.cut(inputs, self._solver.solve(inputs), outdated=False)
            )
            self._install(
                {node: api.Schedule.from_proto(message.prepare) for node, message in sent}
            )
            for node, message in sent:
                core.acknowledge(node, pb.Ack(epoch=message.prepare.epoch))

    def _install(self, schedules: dict[str, api.Schedule]) -> None:
        raise NotImplementedError

    def _work(self) -> None:
        raise NotImplementedError

    def _news(self, node: str) -> tuple[tuple[LinkReport, ...], list[pb.Progress]]:
        raise NotImplementedError

    def _progress(self, node: str, accounts: Iterable[Account]) -> list[pb.Progress]:
        reports = [a.progress() for a in accounts if a.terms.is_agreed or node < a.terms.partner]
        for report in reports:
            report.time_s = self.now_s
        return reports


class ClosedLoop(_Controller):
    """The controller believes `topology`, and the testbed plays `truth`."""

    def __init__(
        self,
        topology: Topology,
        truth: Topology | None = None,
        seed: int = 0,
        mishaps: Callable[[], Sequence[float]] | None = None,
        **search: Any,
    ) -> None:
        super().__init__(topology, **search)
        self._rng = random.Random(seed)
        self.network = VirtualNetwork(
            truth or topology, seed, "builtin", self._executor, mishaps, self._keep
        )
        self.published: defaultdict[tuple[str, str], dict[int, LocalPair]] = defaultdict(dict)
        """By request and node, and then by index."""
        self.published_s: defaultdict[tuple[str, str], list[float]] = defaultdict(list)
        """By request and node: when each pair was published."""
        self._slice_end_s = 0.0
        self.reused_indices = 0
        """How often an end gave out an index for the second time."""
        self.accounts: defaultdict[str, dict[str, Account]] = defaultdict(dict)

    def _executor(self, node: str, rng: random.Random) -> Executor:
        return Executor(node, rng, random.Random(self._rng.getrandbits(64)))

    def restart_agent(self, node: str) -> None:
        self.stop_agent(node)
        self.attach(node)

    def stop_agent(self, node: str) -> None:
        """It forgets everything, and gets no schedule until it is attached again."""
        self.network.restart(node, self._executor(node, random.Random(self._rng.getrandbits(64))))
        self.accounts[node].clear()
        self._restarts[node] += 1
        self.core.detach(node, "it was stopped")

    def _keep(self, node: str, output: Output) -> None:
        for account, first, pairs in output.delivered:
            self.accounts[node][account.terms.request] = account
            published = self.published[account.terms.request, node]
            self.reused_indices += sum(first + n in published for n in range(len(pairs)))
            published.update(enumerate(pairs, first))
            self.published_s[account.terms.request, node] += [self._slice_end_s] * len(pairs)

    def _install(self, schedules: dict[str, api.Schedule]) -> None:
        self.network.install(schedules)

    def _work(self) -> None:
        for executor in self.network.executors.values():
            executor.accounts.note_unix_time(self.now_s)
        start_s = self.network.time_s
        for done in range(1, _SLICES + 1):
            self._slice_end_s = start_s + done / _SLICES
            self.network.run(self._slice_end_s - self.network.time_s)

    def _news(self, node: str) -> tuple[tuple[LinkReport, ...], list[pb.Progress]]:
        links = self.network.executors[node].gauge.reports()
        return links, self._progress(node, self.accounts[node].values())


class SampledLoop(_Controller):
    """A healthy network whose heralds and probes are drawn at its schedules' rates.

    It has the agents' own judge of promises, but no pairs, and so is a hundred times as fast.
    """

    def __init__(self, topology: Topology, seed: int) -> None:
        super().__init__(topology)
        self._rng = np.random.default_rng(seed)
        self._schedules: dict[str, api.Schedule] = {}
        self._accounts: dict[str, Account] = {}
        self.pairs: Counter[str] = Counter()
        """How many links "heralded" and "probed", and how many were "finished" and "checked"."""

    def _install(self, schedules: dict[str, api.Schedule]) -> None:
        self._schedules |= schedules

    def _work(self) -> None:
        pass

    def _draw(self, rate_hz: float, fidelity: float, ends: Iterable[str]) -> list[tuple[int, bool]]:
        count = self._rng.poisson(rate_hz)
        contrast = sharpness(*(self.topology.nodes[end].hardware.eta for end in ends))
        are_bad = self._rng.random(count) < mismatch_rate(fidelity, contrast)
        return list(zip(self._rng.integers(0, 3, count).tolist(), are_bad.tolist(), strict=True))

    def _news(self, node: str) -> tuple[tuple[LinkReport, ...], list[pb.Progress]]:
        schedule, reports = self._schedules[node], []
        flows = {flow.id: flow for flow in schedule.flows}
        for step in (step for step in schedule.steps if step.op == "generate"):
            link, outputs = self.topology.links[step.link], [flows[key] for key in step.outputs]
            # Flows that ask for more than a link has take turns by their rates.
            part = min(1.0, link.rate_hz / sum(flow.rate_hz for flow in outputs))
            probe_hz = part * sum(flow.rate_hz for flow in outputs if flow.use == "probe")
            drawn, heralds = (
                self._draw(probe_hz, link.fidelity, link.ends),
                self._rng.poisson(link.rate_hz),
            )
            probes, bad = Counter(b for b, _ in drawn), Counter(b for b, is_bad in drawn if is_bad)
            self.pairs.update(heralded=heralds, probed=len(drawn))
            reports.append(
                LinkReport(
                    link=link.id,
                    interval_s=1.0,
                    rate_hz=float(heralds),
                    probes=(probes[0], probes[1], probes[2]),
                    mismatches=(bad[0], bad[1], bad[2]),
                )
            )
        accounts = [
            self._accounts.setdefault(t.request, Account(t))
            for t in schedule.terms
            if node < t.partner
        ]
        for flow in (flow for flow in schedule.flows if flow.request and flow.ends[0] == node):
            probe_hz = flow.rate_hz * schedule.probe_shares[flow.request]
            drawn = self._draw(probe_hz, flow.fidelity, flow.ends)
            self.pairs.update(finished=round(flow.rate_hz), checked=len(drawn))
            for basis, is_bad in drawn:
                self._accounts[flow.request].promise(flow).take_probe(basis, is_bad)
        return tuple(reports), self._progress(node, accounts)
