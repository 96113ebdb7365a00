"""Drivers on the testbed's physics, in an event loop whose clock jumps over every wait."""

import asyncio
import math
import random
import selectors
from collections import defaultdict

from ebitflow_agent.drivers import DriverConfig, RuleDriver
from ebitflow_agent.drivers._conformance import check_conformance
from ebitflow_agent.testbed.rule_devices import with_rules
from ebitflow_agent.testbed.spec import LinkSpec, NetworkSpec, NodeSpec
from ebitflow_agent.testbed.world import World

CALL_S = 0.0005


class JumpingSelector(selectors.SelectSelector):
    now_s = 1000.0

    def select(self, timeout=None):
        self.now_s += timeout
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self):
        self.jumps = JumpingSelector()
        super().__init__(self.jumps)

    def time(self):
        return self.jumps.now_s


class Lab:
    """The nodes A, B and C, with two qubits each."""

    def __init__(self, rate_hz=1.0, fidelity=0.98, seed=0, **hardware):
        plain = {"p1": 1, "p2": 1, "eta": 1, "p_rotation": 1, "swap_success": 1, "t_cut_s": 1e4}
        node = NodeSpec(**plain | {"memory_qubits": 2, "rule_s": 1e-5} | hardware)
        errors = ((1 - fidelity) / 3,) * 3
        links = {f"{a}-{b}": LinkSpec((a, b), rate_hz, errors) for a, b in ("AB", "BC")}
        spec = NetworkSpec(dict.fromkeys("ABC", node), links, 0.01)
        self.layer = with_rules(World(spec, seed), spec, random.Random(seed))
        self.pairs, self.events = defaultdict(asyncio.Queue), defaultdict(asyncio.Queue)
        self.timer = None

    def catch_up(self):
        loop = asyncio.get_running_loop()
        while (due_s := self.layer.next_event_s()) <= loop.time() + 1e-9:
            for node, news in self.layer.step():
                if isinstance(news, list):
                    self.events[node].put_nowait(news)
                else:
                    self.pairs[node].put_nowait([news])
        if self.timer:
            self.timer.cancel()
        self.timer = loop.call_at(due_s, self.catch_up) if due_s < math.inf else None


class VirtualDriver(RuleDriver):
    def __init__(self, node, lab):
        super().__init__(DriverConfig(node, {}))
        self.lab = lab

    def time_s(self):
        return asyncio.get_running_loop().time()

    async def execute(self, batch):
        await asyncio.sleep(CALL_S)
        self.lab.catch_up()
        result = self.lab.layer.execute(self.config.node, batch, self.time_s())
        self.lab.catch_up()
        return result

    async def heralded(self):
        return await self.lab.pairs[self.config.node].get()

    async def reported(self):
        return await self.lab.events[self.config.node].get()


class Report:
    """Of a whole run of the conformance suite."""

    def __init__(self, lab, driver=VirtualDriver, **options):
        self.remarks = []

        async def run():
            drivers = [driver(node, lab) for node in "ABC"]
            started_s = drivers[0].time_s()
            verdicts = check_conformance(drivers, ["A-B", "B-C"], self.remarks.append, **options)
            self.verdicts = {verdict.check: verdict.fault async for verdict in verdicts}
            self.seconds = drivers[0].time_s() - started_s

        with asyncio.Runner(loop_factory=VirtualLoop) as runner:
            runner.run(run())
        self.faults = {check: fault for check, fault in self.verdicts.items() if fault}
