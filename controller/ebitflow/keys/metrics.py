"""Error rates, key rate and stock as Prometheus metrics."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ebitflow.keys.https import caller, unauthorized
from ebitflow.keys.link import KeyLink
from ebitflow.keys.store import HeldKeys
from ebitflow_api.service.identity import Identity


def _rate_bps(link: KeyLink) -> float:
    block = link.last_block
    return block.key_bits / block.seconds if block and block.seconds else 0.0


_GAUGES: dict[str, tuple[str, Callable[[KeyLink], float]]] = {
    "peer_up": ("1 while the peer's key service answers", lambda link: link.is_up),
    "stock_bits": ("Key in store", lambda link: 8 * link.stock.size_bytes),
    "rate_bps": ("The last block's key over the time that it took", _rate_bps),
}
_COUNTERS = {
    "pairs": "Pairs in full blocks",
    "distilled_bits": "Key that blocks gave",
    "served_bits": "Key that was cut for SAEs",
}


@dataclass(frozen=True, eq=False)
class Metrics(Collector):
    links: Mapping[str, KeyLink]
    held: HeldKeys

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/metrics", self._serve)]

    async def _serve(self, request: web.Request) -> web.Response:
        if Identity.parse(caller(request)).role not in ("monitor", "operator"):
            raise unauthorized(request, "the roles monitor and operator")
        return web.Response(
            body=generate_latest(self), headers={"Content-Type": CONTENT_TYPE_LATEST}
        )

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily("ebitflow_keys_held", "Keys that wait for an SAE", len(self.held))
        for name, (text, read) in _GAUGES.items():
            gauge = GaugeMetricFamily(f"ebitflow_keys_{name}", text, labels=["peer"])
            for peer, link in self.links.items():
                gauge.add_metric([peer], read(link))
            yield gauge
        for name, text in _COUNTERS.items():
            counter = CounterMetricFamily(f"ebitflow_keys_{name}", text, labels=["peer"])
            for peer, link in self.links.items():
                counter.add_metric([peer], link.totals[name])
            yield counter
        blocks = CounterMetricFamily(
            "ebitflow_keys_blocks", "By what became of them", labels=["peer", "result"]
        )
        errors = GaugeMetricFamily(
            "ebitflow_keys_error_rate", "Measured in the last block", labels=["peer", "basis"]
        )
        for peer, link in self.links.items():
            for result in ("distilled", "discarded"):
                blocks.add_metric([peer, result], link.totals[result])
            if block := link.last_block:
                for basis, rate in (("X", block.x_error_rate), ("Z", block.z_error_rate)):
                    if rate is not None:
                        errors.add_metric([peer, basis], rate)
        yield from (blocks, errors)
