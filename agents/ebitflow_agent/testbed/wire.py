"""Converts batches and results to and from the testbed's messages."""

from ebitflow_agent.drivers import Batch, Handover, Herald, Result
from ebitflow_api.rows import flatten, unflatten
from ebitflow_api.v1 import testbed_pb2 as pb


def batch_to_proto(batch: Batch) -> pb.DeviceBatch:
    message = pb.DeviceBatch(
        gates=flatten(batch.gates),
        swaps=flatten(batch.swaps),
        purifications=flatten(batch.purifications),
        measurements=flatten(batch.measurements),
        releases=batch.releases,
        generate=batch.generate,
    )
    for qubit, pair, request, protocol in batch.handovers:
        message.handovers.add(qubit=qubit, pair=pair, request=request, protocol=protocol)
    return message


def batch_from_proto(message: pb.DeviceBatch) -> Batch:
    return Batch(
        unflatten(message.gates, 2),
        unflatten(message.swaps, 2),
        unflatten(message.purifications, 2),
        unflatten(message.measurements, 2),
        [Handover(h.qubit, h.pair, h.request, h.protocol) for h in message.handovers],
        message.releases[:],
        dict(message.generate),
    )


def result_to_proto(result: Result, speed: float) -> pb.DeviceResult:
    message = pb.DeviceResult(
        time_s=result.time_s,
        speed=speed,
        swaps=result.swaps,
        purifications=result.purifications,
        measurements=result.measurements,
        offered=result.offered,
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
        message.offered,
    )
