"""A network in which released agents run beside today's, and the checks of what it delivers."""

from collections import defaultdict
from contextlib import contextmanager
from itertools import islice

from scipy.stats import binom

from ebitflow import Client, load_topology
from ebitflow.demo.cluster import Cluster
from ebitflow.demo.processes import Child, stop
from ebitflow_agent.drivers import Basis
from release.facts import HERE
from release.programs import Program, python_with, register
from running import Lab, status_when, until

_FALSE_ALARM = 1e-6


class MixedCluster(Cluster):
    """Today's services. The `new` agents share one process, and the `old` ones another."""

    def __init__(self, topology, new, old, old_program):
        self.new, self.old = new, old
        is_there = isinstance(old_program, Program)
        super().__init__(
            load_topology(topology),
            {"probe_share": 0.1, "ack_timeout_s": 20},
            seed=1,
            report_s=0.5,
            max_agent_processes=1,
            programs=dict.fromkeys(old, old_program.command) if is_there else {},
        )

    def start_agents(self, *nodes):
        for group in [self.new, self.old] if nodes == tuple(self.topology.nodes) else [nodes]:
            super().start_agents(*group)

    def agents_are_up(self, client):
        up = {node.name for node in client.network().nodes if node.state == "up"}
        return {*self.new, *self.old} <= up

    @contextmanager
    def client(self):
        """For one test, which no agent may answer by dying or by a traceback."""
        agents = [self.agents[self.new[0]].log, self.agents[self.old[0]].log]
        starts = {log: log.stat().st_size for log in [self.services["controller"].log, *agents]}
        with Client(self.address("controller")) as client:
            until(lambda: self.agents_are_up(client))
            yield client
            for request in client.list_requests():
                client.close_request(request.id)
        said = [log.read_bytes()[start:].decode(errors="replace") for log, start in starts.items()]
        # pytest shows these if the test has failed.
        print(*(text[-3000:] for text in said), sep="\n")
        assert not any("Traceback" in text for text in said)
        assert all(self.agents[node].process.poll() is None for node in self.new + self.old)


def check_errors(errors, trials, chance):
    assert errors <= binom.ppf(1 - _FALSE_ALARM, trials, chance), f"of {trials}, at {chance:.3f}"


def check_delivery(cluster, client, status, fidelity, pace, pairs=200):
    """The testbed sees pairs of this fidelity, at over `pace` times the planned rate."""
    lab = Lab(cluster.address("testbed"))
    first = lab.read()

    def keeps_pace():
        """In the testbed's time, and in any one stretch, since a busy machine may spoil some."""
        start_s, got = lab.read().time_s, lab.wait_for_pairs(status, pairs // 4)
        return got.pairs / (lab.read().time_s - start_s) > pace * status.planned_rate_hz

    until(keeps_pace)
    until(lambda: lab.read().since(first, status.id).pairs >= pairs)
    ends = (status.source, status.destination)
    for end, partner in (ends, ends[::-1]):
        (pair,) = islice(client.pairs(status.id, end), 1)
        assert pair.partner == partner and pair.fidelity >= status.min_fidelity
    until(lambda: client.get_request(status.id).delivered_pairs)
    last = lab.read()
    got = last.since(first, status.id)
    wrong = round(got.pairs * (1 - got.fidelity))
    check_errors(wrong, got.pairs, 1 - fidelity)
    assert last.misdelivered == first.misdelivered
    assert cluster.agents_are_up(client)
    assert client.network().dropped_telemetry == 0


def read_whole(client, request):
    """Both ends' pairs, once the request has ended. They agree with each other and its count."""
    ends = (request.source, request.destination)
    one, other = (list(client.pairs(request.id, end, start=0)) for end in ends)
    count = status_when(client, request, lambda s: s.count_is_final).delivered_pairs
    assert [pair.index for pair in one] == [pair.index for pair in other] == list(range(count))
    assert [pair.id for pair in one] == [pair.id for pair in other]
    assert len({pair.id for pair in one}) == count
    for end, pairs in zip(ends, (one, other), strict=True):
        replayed = client.pairs(request.id, end, start=7)
        assert [(p.id, p.outcome) for p in replayed] == [(p.id, p.outcome) for p in pairs[7:]]
    return one, other


def check_measured_target(client, ends, measure, fidelity, floor=None, target=200):
    """Both ends get the target, with the outcomes of pairs of this fidelity.

    With a `floor` the target is in pairs, and else in bits.
    """
    bias = {"bias": 0.8} if measure == "random" else {}
    unit = {"unit": "pairs", "min_fidelity": floor} if floor else {}
    request = client.open_request(*ends, target=target, measure=measure, **unit, **bias)
    status_when(client, request, lambda s: s.state == "completed")
    one, other = read_whole(client, request)
    count = len(one)
    assert count == target if floor else count > target
    for pairs in (one, other):
        ones = sum(pair.outcome for pair in pairs)
        check_errors(max(ones, count - ones), count, 0.5)
        assert {pair.basis for pair in pairs} == ({"X", "Z"} if bias else {measure})
        if bias:
            check_errors(sum(pair.basis == "X" for pair in pairs), count, 0.2)
    sifted = [(a, b) for a, b in zip(one, other, strict=True) if a.basis == b.basis]
    wrong = sum(a.outcome ^ b.outcome != (a.basis == "Y") for a, b in sifted)
    check_errors(wrong, len(sifted), 1 - fidelity)


def check_final_count(client, ends):
    """A request that is closed while pairs are on their way has one count at both ends."""
    request = client.open_request(*ends, unit="pairs", min_fidelity=0.8)
    status_when(client, request, lambda s: s.delivered_pairs >= 20)
    client.close_request(request.id)
    one, other = read_whole(client, request)
    assert len(one) >= 20 and all(pair.qubit is not None for pair in one + other)


def with_driver(release, target, folder):
    """Today's program, with a release's driver as `released` in a package of its own."""
    drivers = {"released": target, "witness": "witness:Witness"}
    register(folder, "lab", "1.0", {"ebitflow.drivers": drivers})
    return Program(python_with(folder, HERE / release, HERE))


def check_conformance(program, nodes):
    """Return the report."""
    status, output, errors = program.run("conformance", *nodes, "--driver", "released")
    assert status == 0 and "passed" in output, output + errors
    return output


@contextmanager
def witnessed(program, cluster, nodes, folder):
    """Run agents on the released driver. Yields the log of the qubits that they hand over."""
    (log := folder / "outcomes").touch()
    arguments = ["agent", *nodes, "--driver", "witness", "--option", f"log={log}"]
    for service in ("controller", "broker"):
        arguments += [f"--{service}", cluster.address(service)]
    agents = Child(arguments, folder / "agents.log", program.command)
    try:
        agents.wait_ready()
        yield log
    finally:
        stop([agents])
        print(agents.log.read_text(errors="replace")[-3000:])


def check_witnessed(client, ends, log, origin):
    """Every pair is right, and its qubits came from `origin`: "batch" or "reservation"."""

    def delivered():
        halves = defaultdict(dict)
        for line in log.read_text().split("\n")[:-1]:
            node, pair, outcome, came_from = line.split()
            assert came_from == origin
            halves[int(pair)][node] = int(outcome)
        return {pair: at[ends[0]] ^ at[ends[1]] for pair, at in halves.items() if len(at) == 2}

    request = client.open_request(*ends)
    until(lambda: client.get_request(request.id).delivered_pairs and len(delivered()) >= 60)
    client.close_request(request.id)
    # The devices are perfect, and the halves of Phi+ differ in Y alone.
    parities = delivered()
    assert parities == {pair: int(pair % 3 == Basis.Y) for pair in parities}
