"""Remembers what each id in any schedule has stood for."""

from ebitflow_api.messages.schedule import Flow, Waiting

FIGURES = {
    *("rate_hz", "credits", "max_age_s", "fidelity", "bits_per_pair"),
    *("cutoff_s", "wear_hz", "share", "grades", "newest_first", "probe_window_s"),
    *("max_rate_hz", "burst"),
}
"""What an agent updates in a flow that it knows. Any other field, also a new one, is fixed."""


def conduct(flow):
    given = flow._asdict() | (flow.waiting._asdict() if flow.waiting else {})
    fields = {*Flow._fields, *Waiting._fields} - FIGURES - {"waiting"}
    return {field: given.get(field) for field in fields}


class Meanings:
    def __init__(self):
        self.known = {}

    def _same(self, key, meaning):
        assert self.known.setdefault(key, meaning) == meaning

    def check(self, node, schedule):
        flows = {flow.id: flow for flow in schedule.flows}
        assert len(flows) == len(schedule.flows)
        for flow in schedule.flows:
            self._same(flow.id, conduct(flow))
        for step in schedule.steps:
            self._same(step.id, (step.op, step.link, step.ends, step.route))
            # In batches the maker names each pair's flow. On reserved qubits each node works it
            # out alone, from the step, which gives a share to the link's probe.
            outputs = [key for key in step.outputs if flows[key].use != "probe"]
            if any(flows[key].waiting for key in (*step.inputs, *step.outputs)):
                self._same((node, step.id), (step.inputs, outputs))
                for key in step.inputs:
                    self._same((node, key), (step.id, outputs))
