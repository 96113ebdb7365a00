"""The controller's core and store in virtual time, against agents that check real schedules."""

import random
from collections import Counter
from dataclasses import replace

import pytest

from ebitflow import load_topology
from ebitflow.daemon.config import Config
from ebitflow.daemon.core.network import Drain
from ebitflow.daemon.core.outer import run_job
from ebitflow.daemon.core.requests import Stored
from ebitflow.daemon.core.scheduler import Scheduler
from ebitflow.daemon.core.solver import Solver
from ebitflow.daemon.core.state import Clock, Core
from ebitflow.daemon.core.terms import Terms
from ebitflow.daemon.shell.store import Store
from ebitflow.planner.model.goal import Search
from ebitflow_agent.executor.state.program import Program
from ebitflow_api.messages.schedule import Schedule
from ebitflow_api.v1 import control_pb2 as pb
from ebitflow_api.v1.telemetry import LinkReport, Report
from networks import random_document


class Simulation:
    def __init__(self, seed, policy, path):
        self.rng, self.path, self.now_s = random.Random(seed), path, 0.0
        document = random_document(seed, nodes=6, extra_links=4)
        document["nodes"][2]["hardware"]["memory_qubits"] = 60
        self.topology = load_topology(document)
        search = Search("code", "bell-diagonal", paths=3, resolution=20)
        self.config = Config("", search, policy=policy, outer_period_s=30)
        self.programs = {node: Program(node) for node in self.topology.nodes}
        self.moods = dict.fromkeys(self.topology.nodes, "fine")
        self.truth = {key: (link.rate_hz, 0.03) for key, link in self.topology.links.items()}
        self.open, self.opened, self.commits, self.store = set(), 0, 0, None
        self.restart()

    def restart(self):
        if self.store:
            self.store.close()
        self.store = Store(self.path)
        clock = Clock(lambda: self.now_s, lambda: self.now_s)
        self.core = Core(self.config, self.topology, self.store.saved, clock)
        self.solver = Solver("bell-diagonal", self.config.policy)
        self.scheduler = Scheduler("bell-diagonal")

    def disturb(self):
        rng, core, draw = self.rng, self.core, self.rng.random()
        node, link = rng.choice(list(self.moods)), rng.choice(list(self.truth))
        if draw < 0.2 and len(self.open) < 6:
            extra = [{}, {"weight": 3}, {"max_rate": 5}, {"guaranteed_rate": 20}]
            extra.append({"unit": "pairs", "min_fidelity": 0.9})
            terms = Terms(*rng.sample(list(self.moods), 2), **rng.choice(extra))
            self.opened += 1
            stored = Stored(f"r{self.opened}", "", terms, self.now_s)
            self.store.save([stored])
            self.open.add(core.open(stored).id)
        elif draw < 0.35 and self.open:
            request = core.requests.find(rng.choice(sorted(self.open)))
            self.store.save([replace(request.stored, ending="closed")])
            core.end(request, "closed")
            self.open.remove(request.id)
        elif draw < 0.65:
            rate_hz = self.topology.links[link].rate_hz * rng.choice([0, 0.01, 0.5, 1, 1, 1, 2])
            self.truth[link] = (rate_hz, rng.choice([0.03, 0.03, 0.08, 0.5]))
        elif draw < 0.9:
            self.moods[node] = rng.choice(["fine"] * 12 + ["dead", "hung", "deaf", "rejecting"])
            if self.moods[node] == "dead":
                self.programs[node] = Program(node)
                core.detach(node, "killed")
        elif draw < 0.98:
            drain, drained = Drain("link", link), rng.random() < 0.2
            self.store.set_drained(drain, drained)
            core.set_drained(drain, drained)
        else:
            self.restart()

    def second(self):
        self.now_s += 1
        core = self.core
        for node, mood in self.moods.items():
            if mood in ("dead", "hung"):
                continue
            if node not in core.roster.attached:
                epoch = self.programs[node].epoch
                core.attach(pb.Hello(node=node, peer_address=node, epoch=epoch, heartbeat_s=1))
            core.heartbeat(node, pb.Heartbeat())
            core.report(
                Report(node=node, session="", sequence=int(self.now_s), links=self.measure(node))
            )
        core.check_deadlines()
        for first in (True, False):
            while job := core.next_job(first=first):
                core.finish_job(job, run_job(job))
        while core.is_ready_to_solve():
            core.has_news, inputs = False, core.inputs()
            decision = self.scheduler.cut(inputs, self.solver.solve(inputs), outdated=False)
            self.deliver(core.adopt(decision), decision)
        assert set(core.requests.open) == self.open

    def measure(self, node):
        return tuple(
            LinkReport(
                link=key,
                interval_s=1.0,
                rate_hz=rate_hz,
                probes=(999,) * 3,
                mismatches=(int(999 * bad),) * 3,
            )
            for key, (rate_hz, bad) in self.truth.items()
            if self.topology.links[key].ends[0] == node
        )

    def deliver(self, prepares, decision):
        self.rng.shuffle(prepares)
        for node, message in prepares:
            if self.moods[node] not in ("fine", "rejecting"):
                continue
            ack = pb.Ack(epoch=message.prepare.epoch, rejection="no" * (self.moods[node] != "fine"))
            if not ack.rejection:
                # This raises if the epoch does not rise, or the schedule is not whole.
                self.programs[node].prepare(Schedule.from_proto(message.prepare))
            if commits := self.core.acknowledge(node, ack):
                for other, commit in commits:
                    self.programs[other].commit(commit.commit)
                self.check(decision.view)

    def check(self, view):
        """Adds up what the agents themselves now run."""
        self.commits += 1
        running = {node: self.programs[node].running for node in view.addresses}
        for node, schedule in running.items():
            flows, drawn, qubits = {flow.id: flow for flow in schedule.flows}, Counter(), 0
            for step in schedule.steps:
                if step.link:
                    drawn[step.link] += sum(flows[key].rate_hz for key in step.outputs)
            for link, rate_hz in drawn.items():
                # A dark link's probe asks for a thousandth of a pair per second.
                assert rate_hz <= view.link(link).rate_hz + 1.001e-3
                assert ("link", link) not in view.drained
            for flow in schedule.flows:
                assert all(flow in running[other].flows for other in {*flow.ends, flow.maker})
                qubits += flow.credits * (node in flow.ends and flow.use != "probe")
            assert qubits <= (self.topology.nodes[node].hardware.memory_qubits or qubits)


def test_remembered_plans_give_the_schedules_that_a_new_scheduler_would(tmp_path, monkeypatch):
    cut, compared = Scheduler.cut, []

    def outline(decision):
        schedules = {node: Schedule.from_proto(own) for node, own in decision.schedules.items()}
        return {
            node: (own.steps, own.peers, [flow._replace(rate_hz=0) for flow in own.flows])
            for node, own in schedules.items()
        }

    def checked_cut(scheduler, *given, **options):
        decision = cut(scheduler, *given, **options)
        compared.append(outline(cut(Scheduler("bell-diagonal"), *given, **options)))
        assert outline(decision) == compared[-1]
        return decision

    monkeypatch.setattr(Scheduler, "cut", checked_cut)
    simulation = Simulation(1, "proportional", tmp_path / "store.db")
    for number in range(40):
        # The same request comes and goes, on a network that changes now and then.
        request = simulation.core.open(Stored(f"again{number}", "", Terms("N0", "N3"), 0.0))
        simulation.open.add(request.id)
        simulation.second()
        simulation.core.end(request, "closed")
        simulation.open.remove(request.id)
        if number % 3 == 0:
            simulation.disturb()
        simulation.second()
    assert len(compared) > 60


def test_a_plan_that_is_kept_after_a_links_errors_change_still_fits_the_memory(tmp_path):
    # At this seed a noisier link makes purifications fail more, so their flows need more qubits.
    simulation = Simulation(3, "total", tmp_path / "store.db")
    for _ in range(10):
        simulation.disturb()
        simulation.second()
    flows = simulation.programs["N2"].running.flows
    assert 50 < sum(f.credits for f in flows if "N2" in f.ends and f.use != "probe") <= 60


@pytest.mark.parametrize(
    ("policy", "events"), [("proportional", 1000), ("max-min", 200), ("total", 200)]
)
def test_random_faults_never_overdraw_a_link_or_lose_a_request(tmp_path, policy, events):
    simulation = Simulation(events + len(policy), policy, tmp_path / "store.db")
    for _ in range(events):
        simulation.disturb()
        simulation.second()
    assert simulation.commits > events / 5 and simulation.opened > events / 20
    simulation.moods = dict.fromkeys(simulation.moods, "fine")
    simulation.truth = dict.fromkeys(simulation.truth, (2000.0, 0.02))
    for drain in simulation.core.drained:
        simulation.core.set_drained(drain, False)
    for _ in range(70):
        simulation.second()
    states = {request.state for request in simulation.core.requests.open.values()}
    assert states <= ({"active", "blocked"} if policy == "total" else {"active"})
