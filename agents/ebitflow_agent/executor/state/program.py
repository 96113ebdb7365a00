"""The schedule that a node runs, and the one that it holds ready."""

from ebitflow_agent.executor.state.checks import check
from ebitflow_agent.executor.state.flows import LiveFlow, LiveStep
from ebitflow_api.messages.schedule import Schedule, ScheduleError


def _measures_at_birth(flow: LiveFlow) -> bool:
    return flow.is_delivered and flow.spec.waiting is not None and flow.spec.waiting.measure_early


class Program:
    """A node accepts pairs for a schedule once it holds it, and makes them once it is committed.

    So a partner that hears of the commit first never sends a pair that this node cannot place.
    """

    def __init__(self, node: str) -> None:
        self._node = node
        self.can_reserve = self.can_run_rules = True
        self.running = Schedule(epoch=0, tick_s=0.2, t_cut_s=1.0)
        self._prepared: Schedule | None = None
        self.flows: dict[int, LiveFlow] = {}
        self.generators: dict[str, LiveStep] = {}
        self.reserving: list[LiveStep] = []
        self.repeating: list[LiveStep] = []
        """The runs in which it swaps."""
        self.is_periodic = True
        """Whether it has flows with credits, or nothing to wait for."""
        # These three are of flows with credits.
        self.joins: list[LiveStep] = []
        self.paced: list[LiveFlow] = []
        self.queued: list[LiveFlow] = []
        self.peers: dict[str, str] = {}
        self.has_changed = False
        """Set by each new schedule and commit, for the executor to clear."""

    @property
    def schedules(self) -> list[Schedule]:
        return [self.running, *([self._prepared] if self._prepared else [])]

    @property
    def epoch(self) -> int:
        """The highest that was seen."""
        return (self._prepared or self.running).epoch

    def prepare(self, schedule: Schedule) -> None:
        """Hold a schedule, or raise ScheduleError and stay as before."""
        if schedule in (self._prepared, self.running):
            return
        if schedule.epoch <= self.epoch:
            raise ScheduleError(f"epoch {schedule.epoch} is not after {self.epoch}")
        check(self._node, schedule, can_reserve=self.can_reserve, can_run_rules=self.can_run_rules)
        self._prepared, self.has_changed = schedule, True
        for spec in schedule.flows:
            if spec.id not in self.flows:
                self.flows[spec.id] = LiveFlow(self._node, spec)
                self.flows[spec.id].set_probes(schedule.probe_shares.get(spec.request, 0.0))
            self.flows[spec.id].retired_s = None
        self.peers.update(schedule.peers)
        self._index()

    def commit(self, epoch: int) -> None:
        """Run the held schedule. A late or repeated commit does nothing."""
        if self._prepared is None or self._prepared.epoch != epoch:
            return
        self.running, self._prepared, self.has_changed = self._prepared, None, True
        for spec in self.running.flows:
            if (flow := self.flows[spec.id]).spec is not spec:
                flow.update(spec)
            if spec.request:
                flow.set_probes(self.running.probe_shares.get(spec.request, 0.0))
        steps = [LiveStep(step, self.flows) for step in self.running.steps]
        self.generators = {step.spec.link: step for step in steps if step.spec.op == "generate"}
        self.reserving = [step for step in steps if step.spec.op == "reserve"]
        self.is_periodic = not self.reserving or not all(f.waiting for f in self.running.flows)
        self.joins = [step for step in steps if step.inputs and not step.inputs[0].is_reserved]
        self.paced = [f for step in steps for f in step.outputs if f.is_last and not f.is_reserved]
        self.repeating = [step for step in steps if step.spec.op == "run" and not step.outputs]
        for step in steps:
            if step.spec.op == "run":
                self._place_in_run(step)
            elif step.spec.op == "reserve" and _measures_at_birth(step.outputs[0]):
                step.outputs[0].measured_for = step.outputs[0]
            else:
                for flow in step.inputs:
                    flow.step = step

    def _place_in_run(self, step: LiveStep) -> None:
        route = step.spec.route
        for flow in step.inputs:
            flow.step, flow.is_swapped_by_rule = step, not step.outputs
            is_backward = route and route.index(flow.other_end) < route.index(self._node)
            ahead = route[::-1] if is_backward else route
            if step.outputs:
                flow.repeaters = ahead[1:-1]
                flow.measured_for = step.outputs[0] if _measures_at_birth(step.outputs[0]) else None
            else:
                flow.run_end = ahead[-1] if ahead else ""

    def retire(self, now_s: float) -> None:
        """Mark the flows that no schedule has, and forget them once their pairs must be dead."""
        current = {spec.id for schedule in self.schedules for spec in schedule.flows}
        for flow in list(self.flows.values()):
            if flow.id in current:
                continue
            if flow.retired_s is None:
                flow.retired_s = now_s
            elif now_s - flow.retired_s > 2 * self.running.t_cut_s and not flow.queue:
                del self.flows[flow.id]
        self._index()

    def _index(self) -> None:
        self.queued = [f for f in self.flows.values() if f.is_queued_here and not f.is_reserved]
