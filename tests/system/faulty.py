"""Runs ebitflow with faults that files switch on: `faulty.py FOLDER ARGUMENTS...`."""

import random
import sys
import time
from pathlib import Path

from ebitflow.cli import main


def is_on(fault):
    return (SWITCHES / fault).exists()


def spoil_agent():
    from ebitflow_agent.drivers import DeviceError
    from ebitflow_agent.executor.machine import Executor
    from ebitflow_agent.runtime.agent import Agent
    from ebitflow_agent.testbed.driver import EmulatedDriver
    from ebitflow_api.v1.control_pb2 import Ack

    obey, receive, delayed = Agent._obey, Executor.receive, []
    execute, rng = EmulatedDriver.execute, random.Random(1)

    def disobey(self, message):
        if message.HasField("prepare") and is_on("reject"):
            return Ack(epoch=message.prepare.epoch, rejection="the laser is cold")
        return None if is_on("ignore") else obey(self, message)

    def garble(self, peer, outcomes, device_s):
        if not is_on("garble"):
            return receive(self, peer, outcomes, device_s)
        delayed.extend([(peer, outcomes)] * 2)
        random.shuffle(delayed)
        for _ in range((len(delayed) + 1) // 2):
            receive(self, *delayed.pop(), device_s)
        return bool(self.program.reserving)

    async def fail_one_in_twelve(self, batch):
        if not is_on("fail") or rng.random() >= 1 / 12:
            return await execute(self, batch)
        if rng.random() < 0.5:
            await execute(self, batch)
        raise rng.choice([DeviceError, OSError])("the laser is cold")

    Agent._obey, Executor.receive, EmulatedDriver.execute = disobey, garble, fail_one_in_twelve


def spoil_controller():
    from ebitflow.daemon.core.solver import Solver

    solve = Solver.solve

    def stall(self, inputs):
        while is_on("stall"):
            time.sleep(0.05)
        return solve(self, inputs)

    Solver.solve = stall


if __name__ == "__main__":
    SWITCHES = Path(sys.argv.pop(1))
    spoil_agent() if "agent" in sys.argv else spoil_controller()
    main()
