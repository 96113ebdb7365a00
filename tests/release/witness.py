"""The driver registered as `released`, made to write down what its delivered qubits measure as."""

from dataclasses import replace
from importlib.metadata import entry_points
from pathlib import Path

from ebitflow_agent.drivers import Basis

Released = entry_points(group="ebitflow.drivers")["released"].load()
_from_batches = set()


class Witness(Released):
    async def execute(self, batch):
        own, handovers = len(batch.measurements), batch.handovers
        extra = [(handover.qubit, Basis(handover.pair % 3)) for handover in handovers]
        result = await super().execute(
            replace(batch, measurements=[*batch.measurements, *extra], handovers=[])
        )
        _from_batches.update(qubit for herald in result.heralds for qubit in herald.qubits)
        with Path(self.config.options["log"]).open("a") as log:
            for handover, outcome in zip(handovers, result.measurements[own:], strict=True):
                origin = "batch" if handover.qubit in _from_batches else "reservation"
                print(self.config.node, handover.pair, outcome, origin, file=log)
        return replace(result, measurements=result.measurements[:own])
