"""A plan as a summary and a tree for each protocol."""

from collections.abc import Iterator, Mapping

from ebitflow.planner.bottlenecks import SUGGESTED_RULE_S, describe
from ebitflow.planner.model.steps import UNROTATED, SizedStep, Step
from ebitflow.planner.result import Plan
from ebitflow.simulation.run import Simulation
from ebitflow.tables import fidelity, figure, table


def plan_text(plan: Plan) -> str:
    lines = [
        f"{plan.source} to {plan.destination}: {figure(plan.capacity_bps)} private bit/s "
        f"({plan.strategy}, {plan.state_model})"
    ]
    if plan.unit != "bits":
        wanted = f"{figure(plan.rate_hz)} pairs/s at fidelity {plan.min_fidelity:g} or more"
        if plan.key:
            wanted = f"{figure(plan.key.bps)} key bit/s"
        lines = [
            f"{plan.source} to {plan.destination}: {wanted} ({plan.strategy}, {plan.state_model})"
        ]
    if plan.reason:
        lines.append(f"  Why: {plan.reason}.")
    else:
        lines.append(f"  {figure(plan.rate_hz)} pairs/s at mean fidelity {fidelity(plan.fidelity)}")
    if (key := plan.key) and key.first_key_s:
        lines += [
            f"  Errors of {key.x_error_rate:.1%} in X and {key.z_error_rate:.1%} in Z, in pairs "
            f"that hold {figure(plan.capacity_bps)} private bit/s",
            f"  The first key comes after {figure(key.first_key_s)} s, from a block of "
            f"{key.block_pairs:,} pairs with a bias of {key.bias:g}",
        ]
    elif plan.measure:
        lines.append(f"  For ends that measure in the basis: {plan.measure}")
    for limit in plan.bottlenecks:
        relief = f"{limit.factor:g} times better"
        if limit.kind == "no rules":
            relief = f"a rule_s of {SUGGESTED_RULE_S * 1e6:g} µs"
        gain = f"{figure(limit.gain)} {'pairs' if plan.unit == 'pairs' else 'bit'}/s"
        lines.append(f"  Limited by {describe(limit)}: {relief} gains {gain}")
    lines.append(f"  Physical limit: {figure(plan.limit_bps)} bit/s")
    if plan.upper_bound_bps is not None:
        lines.append(
            f"  Proven bound: {figure(plan.upper_bound_bps)} bit/s, for any mix of the protocols "
            "below and of Werner protocols that each stay on one of these paths:"
        )
        lines += [f"    {' - '.join(path)}" for path in plan.bound_paths]
    lines.append(f"  Search {plan.outer_s:.3f} s, solve {plan.inner_s * 1e3:.1f} ms")
    if not plan.protocols:
        return "\n".join(lines)
    links = (
        (
            link.link,
            figure(link.rate_hz),
            f"{link.used_hz / link.rate_hz:.0%}",
            figure(link.price_bits),
        )
        for link in plan.links
    )
    lines += [
        "",
        table(("Link", "Pairs/s", "Load", "Gain in bit/s per extra pair/s"), links, "<>>>"),
    ]
    names = {step.id: f"s{number}" for number, step in enumerate(plan.steps)}
    shown: set[str] = set()
    for number, protocol in enumerate(plan.protocols, 1):
        lines += [
            "",
            f"Protocol {number}: {figure(protocol.capacity_bps)} bit/s from "
            f"{figure(protocol.rate_hz)} pairs/s at fidelity {fidelity(protocol.fidelity)}",
            *(f"  via {' - '.join(route)}" for route in protocol.routes),
            *(f"  {line}" for line in _tree(protocol.step, plan, names, shown)),
        ]
    return "\n".join(lines)


def simulation_text(result: Simulation) -> str:
    plan = result.plan
    if plan.reason:
        return (
            f"{plan.source} to {plan.destination}: nothing can be delivered.\n  Why: {plan.reason}."
        )
    rows = [
        (name, shown(planned), shown(got), f"± {figure(float(f'{error:.2g}'))}")
        for name, shown, planned, got, error in (
            (
                "Private bit/s",
                figure,
                result.planned_bps,
                result.delivered_bps,
                result.delivered_bps_error,
            ),
            (
                "Pairs/s",
                figure,
                result.planned_rate_hz,
                result.delivered_rate_hz,
                result.delivered_rate_hz_error,
            ),
            (
                "Fidelity",
                fidelity,
                result.planned_fidelity,
                result.delivered_fidelity,
                result.delivered_fidelity_error,
            ),
        )
    ]
    return (
        f"{plan.source} to {plan.destination}: {result.delivered_pairs:,} pairs from "
        f"{result.raw_pairs:,} raw ones, in {figure(result.seconds)} s of virtual time\n"
    ) + table(("", "Planned", "Delivered", "Standard error"), rows, "<>>>")


def _reserved(step: SizedStep) -> str:
    text = ""
    if step.link:
        text += ", qubits " + " and ".join(map("{} at {}".format, step.queueing.qubits, step.ends))
    if not (step.is_inside_run or step.sizing):
        text += f", cut-off {min(step.queueing.cutoff_s) * 1e3:.3g} ms"
    return text


def _tree(step: Step, plan: Plan, names: Mapping[str, str], shown: set[str]) -> Iterator[str]:
    what = {
        "generate": f"generate {step.link}",
        "swap": f"swap {step.ends[0]}-{step.ends[1]} at {step.node}",
        "purify": f"purify {step.ends[0]}-{step.ends[1]}",
    }[step.op]
    line = f"{names[step.id]} {what}, F {fidelity(plan.fidelities[step.id])}"
    if isinstance(step, SizedStep):
        line += _reserved(step)
    if step.inputs and step.id in shown:
        yield f"{line} (as above)"
        return
    shown.add(step.id)
    yield line + ("" if step.rotations == UNROTATED else f", rotations {' '.join(step.rotations)}")
    sources = list(dict.fromkeys(step.inputs))
    for source in sources:
        is_last = source is sources[-1]
        first, *rest = _tree(source, plan, names, shown)
        yield ("└─ " if is_last else "├─ ") + ("2 x " if len(sources) == 1 else "") + first
        yield from (("   " if is_last else "│  ") + other for other in rest)
