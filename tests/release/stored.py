"""Reads a release's stored files back through commands. Pinning and testing share this."""

import json
from contextlib import contextmanager

from ebitflow.demo.processes import Child, stop
from release.facts import leaves
from release.observed import dead_address

PLANS = {
    "plan-optimal": ("topology", "A", "C"),
    "plan-code": ("topology", "A", "C", "--strategy", "code"),
    "plan-waits": ("decaying", "A", "D"),
    "plan-waits-purified": ("decaying", "A", "C", "--pairs", "--min-fidelity", 0.91),
}
"""The topology of each, and the arguments that made it."""
TERMS = (
    *("source", "destination", "unit", "min_fidelity", "guaranteed_rate", "max_rate", "weight"),
    *("end_time_s", "target", "idempotency_key", "measure", "bias"),
)
_COUNTS = ("delivered_pairs", "promised_bits", "refuted_bits", "count_is_final")
_LASTING = (*TERMS, "owner", "opened_time_s", *_COUNTS)
_ENDINGS = ("closed", "completed", "expired")


@contextmanager
def controller(program, folder, *flags):
    """Run one on the config, topology and store in `folder`. Yields the flag that reaches it."""
    with dead_address() as broker:
        arguments = ["controller", "--config", str(folder / "controller.json"), "--broker", broker]
        child = Child([*arguments, *map(str, flags)], folder / "controller.log", program.command)
        try:
            yield "--controller", child.wait_ready(planner=False)["controller"]
        finally:
            stop([child])


def contents(program, at):
    """What a controller with no agents shows of its store and config."""
    status = program.json("status", *at)
    requests = {
        request["id"]: {key: request[key] for key in _LASTING}
        | {"state": request["state"] if request["state"] in _ENDINGS else "open"}
        for request in program.json("request", "list", "--all", *at)
    }
    drained = {
        part.get("name") or part["id"]: part["state"] == "drained"
        for part in status["nodes"] + status["links"]
    }
    config = {key: status[key] for key in ("strategy", "state_model", "policy")}
    shown = leaves({"requests": requests, "drained": drained, "config": config})
    # As text, so that a null must stay null.
    return {path: json.dumps(value) for path, value in shown.items()}


def claims(program, folder, plan):
    """What `verify` reads from a plan. It exits 0 only if all of that holds."""
    files = (folder / f"{PLANS[plan][0]}.json", folder / f"{plan}.json")
    checks = program.json("verify", *files, "--shots", 10_000)["checks"]
    return {check["subject"]: check["claimed"] for check in checks}
