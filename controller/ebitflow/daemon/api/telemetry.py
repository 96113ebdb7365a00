"""Takes in telemetry from the broker."""

import time

import aiomqtt
import pydantic
import structlog

from ebitflow.daemon.core.network import TelemetryError
from ebitflow.daemon.shell.shared import SharedState
from ebitflow_api.v1 import telemetry

MAX_PAYLOAD_BYTES = 2**20
_COMPLAINT_GAP_S = 5.0

_log = structlog.get_logger()


class TelemetryReceiver:
    def __init__(self, shared: SharedState) -> None:
        self._shared = shared
        self._quiet_until_s = 0.0

    async def listen(self, client: aiomqtt.Client) -> None:
        await client.subscribe([(f"{telemetry.NODES}/+/+", 0), (telemetry.AUDIT_TOPIC, 0)])
        self._shared.broker_connected = True
        self._shared.core.events.record("the broker is connected")
        try:
            async for message in client.messages:
                self.take(message.topic.value, bytes(message.payload))
        finally:
            self._shared.broker_connected = False

    def take(self, topic: str, payload: bytes) -> None:
        try:
            self._read(topic, payload)
        except (TelemetryError, pydantic.ValidationError) as error:
            self._shared.dropped_telemetry += 1
            if time.monotonic() >= self._quiet_until_s:
                self._quiet_until_s = time.monotonic() + _COMPLAINT_GAP_S
                _log.warning("telemetry dropped", topic=topic[:200], cause=str(error)[:300])

    def _read(self, topic: str, payload: bytes) -> None:
        core = self._shared.core
        if len(payload) > MAX_PAYLOAD_BYTES:
            raise TelemetryError(f"it is over the limit of {MAX_PAYLOAD_BYTES} bytes")
        if topic == telemetry.AUDIT_TOPIC:
            core.requests.audit(telemetry.Audit.model_validate_json(payload))
        elif topic.endswith("/status"):
            status = telemetry.Status.model_validate_json(payload)
            self._require_sender(status.node, topic == telemetry.status_topic(status.node))
            if not status.online:
                core.roster.doubt(status.node)
        else:
            report = telemetry.Report.model_validate_json(payload)
            self._require_sender(report.node, topic == telemetry.report_topic(report.node))
            had_news = core.has_news
            core.report(report)
            if core.has_news and not had_news:
                self._shared.notify()

    def _require_sender(self, node: str, is_own_topic: bool) -> None:
        """The broker's access rules guard the topic, so the message must agree with it."""
        if node not in self._shared.core.topology.nodes or not is_own_topic:
            raise TelemetryError(f"{node[:80]!r} is not the node of this topic")
