"""Runs many real agents in one process, on devices that only herald: `python -m` this.

It takes the agent command's arguments. A testbed for a thousand nodes would leave the controller,
which is what is being measured, no core to run on.
"""

import time

import numpy as np

from ebitflow.cli import main
from ebitflow.experiments.graphs import gabriel
from ebitflow_agent.drivers import Batch, Driver, DriverConfig, Result, _registry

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


if __name__ == "__main__":
    rates = {key: link.rate_hz for key, link in gabriel(FLEET_NODES, 1).links.items()}
    _registry.make_driver = lambda name, node, options, tls: HeraldingDriver(node, rates)
    main()
