"""A stand-in for the real-time controllers of nodes in a row, which run rules.

    python rule_device.py A B C [--port N]

The nodes share one simulator, and so one process. `Controller` is the part that a lab ports.
"""

import argparse
import asyncio
import json
import random
import time
from dataclasses import asdict
from itertools import pairwise

from pydantic import TypeAdapter
from stim_hardware import ATTEMPT_S, QUBITS, Link, Node

from ebitflow_agent.drivers import Batch, RuleRunner

BATCH = TypeAdapter(Batch)
MOST_UNSENT_BYTES = 2**22


class Controller:
    def __init__(self, node):
        self.node, self.agent = node, None
        self.runner = RuleRunner(random.SystemRandom().random)

    def cycle(self, now_s):
        """After each attempt. Nothing here waits for the agent."""
        self.node.expire(now_s)
        if self.node.new_pairs and not self.runner.rules.version:
            self.send("pairs", self.take_pairs())
        elif self.node.new_pairs or now_s >= self.runner.due_s:
            self.run(Batch(), now_s)

    def answer(self, batch, now_s):
        if batch.rules and batch.rules.version and not self.runner.rules.version:
            print("rules", self.node.name, flush=True)
        result = self.run(batch, now_s)
        self.node.exchange_heralds(batch, result)
        self.send("result", asdict(result))

    def run(self, batch, now_s):
        self.runner.take_pairs(self.take_pairs(), batch, now_s)
        self.runner.start(batch, now_s)
        result = self.node.execute(batch, now_s)
        self.runner.finish(result)
        if events := self.runner.take_events():
            self.send("events", [(type(event).__name__, asdict(event)) for event in events])
        return result

    def take_pairs(self):
        pairs, self.node.new_pairs = self.node.new_pairs, []
        return pairs

    def send(self, kind, body):
        if self.agent is None or self.agent.is_closing():
            return
        self.agent.write(json.dumps([kind, body]).encode() + b"\n")
        # An event must never be dropped in silence. The driver raises when its socket closes.
        if self.agent.transport.get_write_buffer_size() > MOST_UNSENT_BYTES:
            self.agent.transport.abort()


class Lab:
    def __init__(self, names):
        nodes = [Node(name, place * QUBITS) for place, name in enumerate(names)]
        self.links = [Link(*ends) for ends in pairwise(nodes)]
        self.controllers = {node.name: Controller(node) for node in nodes}
        self.now_s, self.offset_s = time.time(), time.time() - time.monotonic()

    def catch_up(self):
        """Every cycle runs at its own device time, however late this process is."""
        present_s = time.monotonic() + self.offset_s
        while self.now_s + ATTEMPT_S <= present_s:
            self.now_s += ATTEMPT_S
            for link in self.links:
                link.attempt(self.now_s)
            for controller in self.controllers.values():
                controller.cycle(self.now_s)
        return self.now_s

    async def serve(self, reader, writer):
        controller = None
        try:
            name = json.loads(await reader.readline())
            if name not in self.controllers or self.controllers[name].agent is not None:
                writer.write(json.dumps(["error", f"no free node {name!r}"]).encode() + b"\n")
                return
            now_s, controller = self.catch_up(), self.controllers[name]
            controller.agent = writer
            controller.send("time", now_s)
            while line := await reader.readline():
                controller.answer(BATCH.validate_python(json.loads(line)), self.catch_up())
        except (OSError, ValueError) as error:
            print("hung up:", repr(error), flush=True)
        finally:
            writer.close()
            if controller is not None:
                controller.agent = None
                controller.answer(Batch(reset=True, reservations=()), self.now_s)


async def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("nodes", nargs="+", metavar="NODE")
    parser.add_argument("--port", type=int, default=7450, help="0 takes a free one")
    arguments = parser.parse_args()
    lab = Lab(arguments.nodes)
    async with await asyncio.start_server(
        lab.serve, "127.0.0.1", arguments.port, limit=2**24
    ) as server:
        print("port", server.sockets[0].getsockname()[1], flush=True)
        while True:
            lab.catch_up()
            await asyncio.sleep(ATTEMPT_S)


if __name__ == "__main__":
    asyncio.run(main())
