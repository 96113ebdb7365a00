"""The controller's core and store in virtual time, against agents that check real schedules."""

import bisect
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
from ebitflow_api.messages.schedule import DIRECT, RESERVATIONS, RULES, TERMS, Schedule
from ebitflow_api.v1 import control_pb2 as pb
from ebitflow_api.v1.telemetry import LinkReport, Report
from networks import random_document
from schedule_ids import Meanings

_TODAYS = (TERMS, RESERVATIONS, DIRECT)
KINDS = ((), (TERMS,), (TERMS, RESERVATIONS), _TODAYS, *[(*_TODAYS, RULES)] * 2)


class Simulation:
    def __init__(self, seed, policy, path, kinds=KINDS[:1], qubits=None):
        """Agents are drawn from `kinds` whenever they start, and memories from `qubits`."""
        self.rng, self.path, self.now_s = random.Random(seed), path, 0.0
        document = random_document(seed, nodes=6, extra_links=4)
        document["nodes"][2]["hardware"]["memory_qubits"] = 60
        # A generator of its own keeps a seed's faults the same whatever the agents are.
        self.makes, self.kinds = random.Random(seed), kinds
        for node in document["nodes"] if qubits else ():
            node["hardware"]["memory_qubits"] = self.makes.choice(qubits)
            node["hardware"]["rule_s"] = 1e-5
        self.topology = load_topology(document)
        self.model = "werner" if qubits and seed % 2 else "bell-diagonal"
        search = Search("code", self.model, paths=3, resolution=20, effort=0.01 if qubits else 1)
        self.config = Config("", search, policy=policy, outer_period_s=30)
        self.programs, self.features, self.meanings, self.seen = {}, {}, Meanings(), Counter()
        for node in self.topology.nodes:
            self.start_agent(node)
        self.moods = dict.fromkeys(self.topology.nodes, "fine")
        self.truth = {key: (link.rate_hz, 0.03) for key, link in self.topology.links.items()}
        self.open, self.opened, self.commits, self.store = set(), 0, 0, None
        self.restart()

    def start_agent(self, node):
        self.programs[node], self.features[node] = Program(node), self.makes.choice(self.kinds)
        self.programs[node].can_reserve = RESERVATIONS in self.features[node]

    def attach(self, node):
        epoch, features = self.programs[node].epoch, self.features[node]
        self.core.attach(
            pb.Hello(node=node, peer_address=node, epoch=epoch, heartbeat_s=1, features=features)
        )

    def restart(self):
        if self.store:
            self.store.close()
        self.store = Store(self.path)
        clock = Clock(lambda: self.now_s, lambda: self.now_s)
        self.core = Core(self.config, self.topology, self.store.saved, clock)
        self.solver = Solver(self.model, self.config.policy)
        self.scheduler = Scheduler(self.model)

    def disturb(self):
        rng, core, draw = self.rng, self.core, self.rng.random()
        node, link = rng.choice(list(self.moods)), rng.choice(list(self.truth))
        if draw < 0.2 and len(self.open) < 6:
            extra = [{}, {"weight": 3}, {"max_rate": 5}, {"guaranteed_rate": 20}]
            extra.append({"unit": "pairs", "min_fidelity": 0.9})
            terms = Terms(*rng.sample(list(self.moods), 2), **rng.choice(extra))
            if len(self.kinds) > 1 and self.makes.random() < 0.3:
                terms = replace(terms, measure="Z")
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
                self.start_agent(node)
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
                self.attach(node)
            core.heartbeat(node, pb.Heartbeat())
            core.report(
                Report(node=node, session="", sequence=int(self.now_s), links=self.measure(node))
            )
        core.check_deadlines()
        for first in (True, False):
            while job := core.next_job(first=first):
                core.finish_job(job, run_job(job))
        while core.is_ready_to_solve():
            decision = self.decide()
            self.deliver(core.adopt(decision), decision)
        assert set(core.requests.open) == self.open
        if core.is_installed() and core.has_rejoined():
            for node in core.view().addresses:
                # No agent is left with an abandoned schedule, or with a request that has ended.
                (schedule,) = self.programs[node].schedules
                assert {terms.request for terms in schedule.terms} <= self.open

    def decide(self):
        """Among mixed agents some solves overrun, and some agents are replaced meanwhile."""
        core, inputs = self.core, self.core.take_news()
        draw = self.makes.random() if len(self.kinds) > 1 else 1
        if outdated := draw < 0.15:
            core.note_news()
        allocation = core.running_allocation(inputs) if outdated else self.solver.solve(inputs)
        decision = self.scheduler.cut(inputs, allocation, outdated=outdated)
        if 0.1 < draw < 0.25 and core.roster.attached:
            self.start_agent(node := self.makes.choice(sorted(core.roster.attached)))
            self.attach(node)
        return decision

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
            self.meanings.check(node, schedule)
            self.check_terms(node, running)
            flows, drawn, qubits = {flow.id: flow for flow in schedule.flows}, Counter(), 0
            for step in schedule.steps:
                if step.op == "generate":
                    drawn[step.link] += sum(flows[key].rate_hz for key in step.outputs)
            for link, rate_hz in drawn.items():
                # A dark link's probe asks for a thousandth of a pair per second.
                assert rate_hz <= view.link(link).rate_hz + 1.001e-3
            assert not any(("link", step.link) in view.drained for step in schedule.steps)
            for flow in schedule.flows:
                assert all(flow in running[other].flows for other in {*flow.ends, flow.maker})
                qubits += flow.credits * (node in flow.ends and flow.use != "probe")
                self.seen["reserved" if flow.waiting else "in batches"] += flow.use == "deliver"
            # Probes borrow what is spare.
            reserving = [
                step
                for step in schedule.steps
                if step.allotment and any(flows[key].use != "probe" for key in step.outputs)
            ]
            memory = self.topology.nodes[node].hardware.memory_qubits
            assert memory is None or qubits <= memory
            for moment in {0.0, *(edge for step in reserving for edge in step.allotment.windows)}:
                active = [step for step in reserving if has_turn(step.allotment, moment)]
                assert memory is None or qubits + sum(s.allotment.qubits for s in active) <= memory
                for link in {step.link for step in active}:
                    assert sum(s.allotment.share for s in active if s.link == link) < 1.0001

    def check_terms(self, node, running):
        delivering = {f.request for f in running[node].flows if node in f.ends and f.request}
        assert delivering <= {terms.request for terms in running[node].terms}
        for terms in (terms for terms in running[node].terms if terms.request in delivering):
            (theirs,) = (t for t in running[terms.partner].terms if t.request == terms.request)
            can_agree = all(TERMS in self.features[end] for end in (node, terms.partner))
            assert terms.is_agreed == theirs.is_agreed == can_agree
            assert can_agree or not terms.measure
            self.seen["agreed" if can_agree else "not agreed"] += 1

    def heal(self):
        self.moods = dict.fromkeys(self.moods, "fine")
        self.truth = dict.fromkeys(self.truth, (2000.0, 0.02))
        for drain in self.core.drained:
            self.core.set_drained(drain, False)
        for _ in range(70):
            self.second()


def has_turn(allotment, moment):
    return not allotment.frame_s or bisect.bisect_right(allotment.windows, moment) % 2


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
    simulation.heal()
    states = {request.state for request in simulation.core.requests.open.values()}
    assert states <= ({"active", "blocked"} if policy == "total" else {"active"})


@pytest.mark.parametrize(
    ("seed", "policy", "qubits"),
    [
        (5, "total", None),
        (4, "max-min", (1, 2, 40)),
        (13, "total", (2, 4)),
        pytest.param(3, "proportional", (3, 4, 6), marks=pytest.mark.slow),
    ],
)
def test_agents_of_every_kind_get_schedules_that_they_can_run(tmp_path, seed, policy, qubits):
    simulation = Simulation(seed, policy, tmp_path / "store.db", KINDS, qubits)
    for _ in range(80):
        simulation.disturb()
        simulation.second()
    simulation.heal()
    kinds = {"agreed", "not agreed", "in batches", *["reserved"] * bool(qubits)}
    assert set(+simulation.seen) >= kinds
    assert all(r.mix or r.reason for r in simulation.core.requests.open.values())


def test_a_request_that_only_an_abandoned_schedule_had_is_taken_back(tmp_path):
    simulation = Simulation(1, "proportional", tmp_path / "store.db", KINDS[-1:])
    core, program = simulation.core, simulation.programs["N0"]
    simulation.measure = lambda node: ()
    for _ in range(3):
        simulation.second()
    # N0 is no neighbour of N5, so it ends up with the very schedule that it already runs.
    simulation.moods["N5"] = "deaf"
    simulation.open.add(core.open(Stored("r", "", Terms("N0", "N5"), 0.0)).id)
    simulation.second()
    assert [len(schedule.terms) for schedule in program.schedules] == [0, 1]
    core.end(core.requests.open[simulation.open.pop()], "closed")
    for _ in range(4):
        simulation.second()
    assert "N5" in core.roster.suspended
    assert [len(schedule.terms) for schedule in program.schedules] == [0]
