"""Installs schedules in two phases, so that no half of a plan ever runs."""

from collections.abc import Mapping

from ebitflow_api.v1 import control_pb2 as pb

Outgoing = list[tuple[str, pb.ControllerMessage]]


class Rollout:
    """Nodes whose schedule changed are sent it. Only when all have it are they told to run it."""

    def __init__(self, epoch: int) -> None:
        self.epoch = epoch
        """The highest that was ever sent or seen."""
        self.committed = epoch
        self.awaited: set[str] = set()
        self.started_s = 0.0
        self._running: dict[str, pb.Schedule] = {}
        self._sent: dict[str, pb.Schedule] = {}

    def start(self, schedules: Mapping[str, pb.Schedule], now_s: float) -> Outgoing:
        """A schedule that is unchanged must be the very object that was passed before."""
        self._sent = {n: s for n, s in schedules.items() if self._running.get(n) is not s}
        self.awaited, self.started_s = set(self._sent), now_s
        self.epoch += bool(self._sent)
        outgoing = []
        for node, schedule in self._sent.items():
            message = pb.ControllerMessage(prepare=schedule)
            message.prepare.epoch = self.epoch
            outgoing.append((node, message))
        return outgoing

    def awaits(self, node: str, epoch: int) -> bool:
        return epoch == self.epoch and node in self.awaited

    def accept(self, node: str) -> Outgoing:
        """Return the commits if this was the last acknowledgement."""
        self.awaited.remove(node)
        if self.awaited:
            return []
        sent, self._sent, self.committed = self._sent, {}, self.epoch
        self._running |= sent
        return [(other, pb.ControllerMessage(commit=self.epoch)) for other in sent]

    def abandon(self) -> None:
        """Its nodes get the next schedule even if they run that already.

        An agent heeds the terms and flows that it holds ready, until another epoch replaces them.
        """
        for node in self._sent:
            self.forget(node)
        self.awaited, self._sent = set(), {}

    def forget(self, node: str) -> None:
        """What this node runs is no longer known."""
        self._running.pop(node, None)
