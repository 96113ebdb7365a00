"""Plans, carried out by the agents' executors on the testbed in virtual time."""

import random
from dataclasses import replace

import pytest

from ebitflow import load_topology
from ebitflow.simulation.run import REQUEST
from ebitflow_agent.drivers import Gate
from ebitflow_agent.executor.machine import Executor
from ebitflow_agent.executor.state.program import Program
from ebitflow_api.messages.schedule import Schedule, ScheduleError
from networks import SHORT_CHAINS, case, network, random_document
from virtual import Planned


@pytest.mark.parametrize("name", SHORT_CHAINS)
def test_code_is_delivered_as_planned(name):
    planned = Planned(*case(name), strategy="code")
    planned.assert_delivered(max(2, 300 / planned.plan.rate_hz))


def test_a_seed_fixes_the_run():
    planned = Planned(network("AB BC"), "A", "C")
    first, again, other = (planned.delivered(1, seed) for seed in (1, 1, 2))
    assert first == again != other


class DropsCorrections(Executor):
    def begin(self, *times_s):
        batch = super().begin(*times_s)
        batch.gates = [entry for entry in batch.gates if entry[1] not in (Gate.X, Gate.Y, Gate.Z)]
        return batch


class KeepsFailedPurifications(Executor):
    def finish(self, result, **options):
        return super().finish(
            replace(result, purifications=[0] * len(result.purifications)), **options
        )


@pytest.mark.parametrize("faulty", [DropsCorrections, KeepsFailedPurifications])
def test_a_faulty_agent_loses_fidelity(faulty):
    planned = Planned(network("AB BC", fidelity=0.9), "A", "C", strategy="code")
    planned.assert_delivered(20)
    got = planned.delivered(20, make_executor=faulty)
    assert got.pairs > 500
    assert got.fidelity < planned.plan.fidelity - 0.1


@pytest.mark.parametrize("seed", range(3))
def test_late_repeated_reordered_and_lost_messages_never_misdeliver(seed):
    rng = random.Random(seed)
    planned = Planned(network("AB BC CD", fidelity=0.94), "A", "D")

    def mishaps():
        return [0.02 * rng.randint(0, 3) for _ in range(rng.choices([0, 1, 2], [1, 150, 50])[0])]

    virtual = planned.network(seed, mishaps=mishaps)
    start = virtual.run(1)
    end = virtual.run(20)
    assert end.misdelivered == 0
    planned.assert_met(end.since(start, REQUEST), 20, share=0.3)
    # Nothing piles up: all that a lost message leaves behind is swept out.
    for executor in virtual.executors.values():
        assert len(executor._state.held) + len(executor._state.qubits.parked) < 4000


def test_pairs_in_flight_survive_a_change_of_rates():
    planned = Planned(network("AB BC CD", fidelity=0.95), "A", "D")
    virtual = planned.network()
    start = virtual.run(3)
    for epoch in range(2, 52):
        schedules = {node: e.program.running for node, e in virtual.executors.items()}
        virtual.install(
            {
                node: replace(
                    schedule,
                    epoch=epoch,
                    flows=tuple(f._replace(rate_hz=f.rate_hz * 0.9999) for f in schedule.flows),
                )
                for node, schedule in schedules.items()
            }
        )
        end = virtual.run(0.2)
    planned.assert_met(end.since(start, REQUEST), 10)


def test_a_schedule_runs_only_once_committed_and_a_bad_one_changes_nothing():
    good = Planned(network("AB BC"), "A", "C").network().executors["B"].program.running
    program = Program("B")
    program.prepare(replace(good, epoch=5))
    assert not program.joins
    with pytest.raises(ScheduleError, match="a flow is missing"):
        program.prepare(replace(good, epoch=6, flows=()))
    with pytest.raises(ScheduleError, match="not after 5"):
        program.prepare(replace(good, epoch=4))
    program.commit(4)
    assert not program.joins
    program.commit(5)
    assert program.joins


@pytest.mark.parametrize("hardware", [{}, {"memory_qubits": 4, "t2_s": 0.5}])
def test_a_schedule_survives_the_wire_unless_its_columns_are_uneven(hardware):
    topology = network("AB BC CD", fidelity=0.95, **hardware)
    for executor in Planned(topology, "A", "D", effort=0.02).network().executors.values():
        message = (schedule := executor.program.running).to_proto()
        assert Schedule.from_proto(message) == schedule
        message.flows.credits.pop()
        with pytest.raises(ScheduleError, match="differ in length"):
            Schedule.from_proto(message)
    assert Schedule.from_proto(Schedule(1, 0.02, 1).to_proto()) == Schedule(1, 0.02, 1)


@pytest.mark.slow
def test_optimal_delivers_many_times_code_on_ten_nodes():
    optimal, code = (Planned(*case("chain-10"), strategy=name) for name in ("optimal", "code"))
    got = optimal.assert_delivered(20)
    assert got.bits >= 0.9 * optimal.plan.capacity_bps * 20
    assert got.bits >= 6 * code.plan.capacity_bps * 20


@pytest.mark.parametrize("seed", range(6))
def test_uneven_hardware_is_delivered_as_planned(seed):
    topology = load_topology(random_document(seed, nodes=5, extra_links=2, limited_memory=seed % 2))
    model, effort = "werner" if seed % 3 == 0 else None, 0.1 if seed % 2 else 1
    planned = Planned(topology, "N0", "N4", state_model=model, effort=effort)
    planned.assert_delivered(max(5, 800 / planned.plan.rate_hz), seed, share=0.85)


def test_delivery_resumes_after_a_restart_even_with_memories_that_never_expire():
    planned = Planned(network("AB BC", t_cut_s=1e6), "A", "C")
    virtual = planned.network()
    schedules = {node: executor.program.running for node, executor in virtual.executors.items()}
    virtual.run(1)
    virtual.restart("B", Executor("B", random.Random(2)))
    virtual.run(1)
    virtual.install({n: replace(s, epoch=2, steps=(), flows=()) for n, s in schedules.items()})
    virtual.run(1)
    virtual.install({node: replace(schedule, epoch=3) for node, schedule in schedules.items()})
    start = virtual.run(2)
    planned.assert_met(virtual.run(5).since(start, REQUEST), 5)
