"""The network and its requests as Prometheus metrics."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ebitflow_api.v1 import controller_pb2 as pb

_NODE_STATES = ("up", "down", "suspended", "drained")
_LINK_FIGURES = {
    "rate_hz": "Estimated pairs per second",
    "fidelity": "Estimated fidelity",
    "used_hz": "Pairs per second that the plan uses",
}
_REQUEST_FIGURES = {
    "planned_bps": "Private bits per second that the plan promises",
    "planned_rate_hz": "Pairs per second that the plan promises",
    "delivered_bps": "Private bits per second by the audits of true errors",
    "guarantee_broken": "1 while its guaranteed rate is not met",
    "measured_fidelity": "Fidelity by end-to-end probes",
    "measured_fidelity_error": "One standard error of that",
    "measured_bps": "Private bits per second by end-to-end probes",
    "measured_bps_error": "One standard error of that",
    "promise_refuted": "1 while probes contradict its planned fidelity",
}


@dataclass(frozen=True, eq=False)
class Snapshot(Collector):
    """Holds copies, so it can be rendered off the event loop."""

    network: pb.NetworkStatus
    requests: Sequence[pb.RequestStatus]

    def collect(self) -> Iterator[Metric]:
        network = self.network
        yield GaugeMetricFamily("ebitflow_epoch", "The last committed epoch", network.epoch)
        yield GaugeMetricFamily("ebitflow_broker_connected", "1 or 0", network.broker_connected)
        yield GaugeMetricFamily("ebitflow_open_requests", "How many are open", len(self.requests))
        yield CounterMetricFamily(
            "ebitflow_telemetry_dropped", "Malformed, late or repeated", network.dropped_telemetry
        )
        states = GaugeMetricFamily(
            "ebitflow_agent_state", "1 for its state", labels=["node", "state"]
        )
        for node in network.nodes:
            for state in _NODE_STATES:
                states.add_metric([node.name, state], node.state == state)
        yield states
        noise = GaugeMetricFamily(
            "ebitflow_node_excess_noise", "How far its p2 is below the stated one", labels=["node"]
        )
        for node in network.nodes:
            noise.add_metric([node.name], node.excess_noise)
        yield noise
        yield from self._device_metrics()
        dark = GaugeMetricFamily("ebitflow_link_down", "1 if measured as unusable", labels=["link"])
        for link in network.links:
            dark.add_metric([link.id], link.state == "down")
        yield dark
        for figure, text in _LINK_FIGURES.items():
            family = GaugeMetricFamily(f"ebitflow_link_{figure}", text, labels=["link"])
            for link in network.links:
                family.add_metric([link.id], getattr(link, figure))
            yield family
        yield from self._request_metrics()

    def _device_metrics(self) -> Iterator[Metric]:
        failing, skew = (
            GaugeMetricFamily(f"ebitflow_node_{name}", text, labels=["node"])
            for name, text in (
                ("device_failing", "1 for a minute after a call to its device has failed"),
                ("clock_skew_seconds", "How far its clock is ahead of most; NaN if not compared"),
            )
        )
        calls, steps = (
            CounterMetricFamily(f"ebitflow_node_{name}", text, labels=["node"])
            for name, text in (
                ("failed_calls", "To its device, since its agent started"),
                ("clock_steps", "Jumps of its device's time, since its agent started"),
            )
        )
        for node in self.network.nodes:
            failing.add_metric([node.name], bool(node.device_fault))
            is_compared = node.HasField("clock_skew_s")
            skew.add_metric([node.name], node.clock_skew_s if is_compared else math.nan)
            # A 0 until the first heartbeat would make each restart of the controller an increase.
            if node.HasField("failed_calls"):
                calls.add_metric([node.name], node.failed_calls)
                steps.add_metric([node.name], node.clock_steps)
        yield from (failing, skew, calls, steps)

    def _request_metrics(self) -> Iterator[Metric]:
        names = ["request", "source", "destination"]
        labelled = [([r.id, r.terms.source, r.terms.destination], r) for r in self.requests]
        for figure, text in _REQUEST_FIGURES.items():
            family = GaugeMetricFamily(f"ebitflow_request_{figure}", text, labels=names)
            is_optional = pb.RequestStatus.DESCRIPTOR.fields_by_name[figure].has_presence
            for labels, request in labelled:
                if not is_optional or request.HasField(figure):  # type: ignore[arg-type]
                    family.add_metric(labels, getattr(request, figure))
            yield family
        pairs = CounterMetricFamily(
            "ebitflow_request_delivered_pairs", "By the agents", labels=names
        )
        for labels, request in labelled:
            pairs.add_metric(labels, request.delivered_pairs)
        yield pairs
