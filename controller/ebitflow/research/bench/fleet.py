"""Runs many real agents in one process, on devices that only herald: `python -m` this.

It takes the agent command's arguments. A testbed for a thousand nodes would leave the controller,
which is what is being measured, no core to run on.
"""

import argparse
import sys
import time

import numpy as np

from ebitflow.research.graphs import gabriel
from ebitflow_agent.drivers import Batch, Driver, DriverConfig, Result
from ebitflow_agent.runtime.agent import AgentConfig, run_agents
from ebitflow_api.service.process import end_with_stdin, serve

FLEET_NODES = 1000


class HeraldingDriver(Driver):
    speed = 0.1

    def __init__(self, node: str, rates_hz: dict[str, float]) -> None:
        super().__init__(DriverConfig(node, {}))
        self._rates_hz, self._last_s = rates_hz, self.time_s()
        self._generating: list[str] = []
        self._rng = np.random.default_rng()

    def time_s(self) -> float:
        return time.time() * self.speed

    async def execute(self, batch: Batch) -> Result:
        now_s = self.time_s()
        means = {link: self._rates_hz[link] * (now_s - self._last_s) for link in self._generating}
        self._last_s, self._generating = now_s, list(batch.generate)
        return Result(
            now_s, offered={link: int(self._rng.poisson(mean)) for link, mean in means.items()}
        )


def main() -> None:
    parser = argparse.ArgumentParser()
    for flag in ("--controller", "--broker", "--option", "--report-seconds"):
        parser.add_argument(flag)
    parser.add_argument("--end-with-stdin", action="store_true")
    parser.add_argument("command")
    parser.add_argument("nodes", nargs="+")
    given = parser.parse_intermixed_args([word for word in sys.argv[1:] if word != "--"])
    if given.end_with_stdin:
        end_with_stdin()
    rates = {key: link.rate_hz for key, link in gabriel(FLEET_NODES, 1).links.items()}
    config = AgentConfig(given.controller, given.broker, report_s=float(given.report_seconds))
    serve(run_agents([HeraldingDriver(node, rates) for node in given.nodes], config))


if __name__ == "__main__":
    main()
