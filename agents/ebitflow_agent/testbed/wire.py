"""Converts batches and results to and from the testbed's messages."""

from collections.abc import Sequence

from ebitflow_agent.drivers import (
    Batch,
    Enqueue,
    Handover,
    Herald,
    Readout,
    Reservation,
    ReservedPair,
    Result,
)
from ebitflow_agent.testbed import rule_wire
from ebitflow_api.messages.rows import flatten, unflatten
from ebitflow_api.v1 import testbed_pb2 as pb


def batch_to_proto(batch: Batch) -> pb.DeviceBatch:
    message = pb.DeviceBatch(
        gates=flatten(batch.gates),
        swaps=flatten(batch.swaps),
        purifications=flatten(batch.purifications),
        measurements=flatten(batch.measurements),
        releases=batch.releases,
        generate=batch.generate,
        reset=batch.reset,
        repeat_heralds=batch.repeat_heralds,
    )
    for qubit, pair, request, protocol in batch.handovers:
        message.handovers.add(qubit=qubit, pair=pair, request=request, protocol=protocol)
    for readout in batch.readouts:
        message.readouts.add(**readout._asdict())
    if batch.reservations is not None:
        message.reservations.SetInParent()
        for reservation in batch.reservations:
            message.reservations.entries.add(**reservation._asdict())
    if batch.rules is not None:
        message.rules.CopyFrom(rule_wire.rules_to_proto(batch.rules))
    for qubit, queue, born_s in batch.enqueue:
        message.enqueue.add(qubit=qubit, queue=queue, born_s=born_s)
    return message


def batch_from_proto(message: pb.DeviceBatch) -> Batch:
    reservations = None
    if message.HasField("reservations"):
        entries = message.reservations.entries
        reservations = [Reservation(r.id, r.link, r.qubits, r.share) for r in entries]
        if not all(0 < reservation.share <= 1 for reservation in reservations):
            raise ValueError("a share is no fraction")
    return Batch(
        unflatten(message.gates, 2),
        unflatten(message.swaps, 2),
        unflatten(message.purifications, 2),
        unflatten(message.measurements, 2),
        [Handover(h.qubit, h.pair, h.request, h.protocol) for h in message.handovers],
        message.releases[:],
        dict(message.generate),
        reservations,
        [Readout(r.qubit, r.pair, r.request, r.protocol, r.correction) for r in message.readouts],
        message.reset,
        message.repeat_heralds,
        rule_wire.rules_from_proto(message.rules) if message.HasField("rules") else None,
        [Enqueue(entry.qubit, entry.queue, entry.born_s) for entry in message.enqueue],
    )


def result_to_proto(result: Result, speed: float) -> pb.DeviceResult:
    message = pb.DeviceResult(
        time_s=result.time_s,
        speed=speed,
        swaps=result.swaps,
        purifications=result.purifications,
        measurements=result.measurements,
        offered=result.offered,
        attempted_s=result.attempted_s,
        lost=result.lost,
        rules_version=result.rules_version,
    )
    for link, first_serial, qubits, time_s in result.heralds:
        message.heralds.add(link=link, first_serial=first_serial, qubits=qubits, time_s=time_s)
    return message


def result_from_proto(message: pb.DeviceResult) -> Result:
    return Result(
        message.time_s,
        message.swaps[:],
        message.purifications[:],
        message.measurements[:],
        [Herald(h.link, h.first_serial, h.qubits[:], h.time_s) for h in message.heralds],
        dict(message.offered),
        dict(message.attempted_s),
        message.lost[:],
        message.rules_version,
    )


def pairs_to_proto(pairs: Sequence[ReservedPair]) -> pb.ReservedPairs:
    rows = flatten(pair[:3] for pair in pairs)
    return pb.ReservedPairs(pairs=rows, time_s=[pair.time_s for pair in pairs])


def pairs_from_proto(message: pb.ReservedPairs) -> list[ReservedPair]:
    return [
        ReservedPair(reservation, serial, qubit, time_s)
        for (reservation, serial, qubit), time_s in zip(
            unflatten(message.pairs, 3), message.time_s, strict=True
        )
    ]
