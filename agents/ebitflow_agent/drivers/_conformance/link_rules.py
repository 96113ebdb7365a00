"""Checks of what rules do with a new pair, and of when they ask for one."""

from dataclasses import replace

from ebitflow_agent.drivers._conformance.bench import End
from ebitflow_agent.drivers._conformance.evidence import Tally, parity_of, require
from ebitflow_agent.drivers._conformance.rule_bench import GRACE_S, MIDDLE, Birth, RuleBench
from ebitflow_agent.drivers._gates import Basis, Gate
from ebitflow_agent.drivers._interface import Batch
from ebitflow_agent.drivers._rules import Action, Measurement
from ebitflow_agent.drivers._runner import choose_basis, drawn_from

_ID_BASE = 0x1D2C_3B4A_5968_7787
"""As long as an agent's, so that arithmetic on too few bits shows."""
_MOST_PAIRS = 150


async def _judge_outcome(rules: RuleBench, birth: Birth, error: str, tally: Tally) -> None:
    born, far = birth
    outcome = await rules.bench.parity([far], born.basis)
    tally.add(outcome == born.outcome ^ parity_of(error, born.basis))


async def rule_versions(rules: RuleBench) -> None:
    await rules.install()
    versions = [(await rules.bench.run(MIDDLE, Batch())).rules_version for _ in range(2)]
    require(versions[0] == versions[1] != 0, "every result must state rules_version")
    await rules.install(rules.link_rule())


async def gates_and_link_probes(rules: RuleBench) -> None:
    gates = ((Gate.X,), (Gate.X, Gate.ZXY), (Gate.Z,))
    rule = rules.link_rule(id_base=_ID_BASE, probe_share=0.25, gates=gates)
    kept = [Tally(f"a pair whose id is {rest} modulo 3 must get its gates") for rest in range(3)]
    probes = Tally("a link probe must be measured with no gates")
    await rules.install(rule)
    while not all(tally.has_passed for tally in (*kept, probes)):
        born, far = birth = await rules.birth(rule, None)
        pair = _ID_BASE + born.serial
        action = Action.LINK_PROBE if drawn_from(3 * pair) < rule.probe_share else Action.KEPT
        require(born.action == action, f"by its draw, pair {pair} is {action.name}, not {born}")
        if action is Action.LINK_PROBE:
            require(born.basis == pair % 3, "a link probe's basis must be its id modulo 3")
            await _judge_outcome(rules, birth, "I", probes)
            continue
        if pair % 3 == 1:
            await rules.bench.apply(far, Gate.ZXY_CONJUGATE)
        await rules.bench.judge([End(MIDDLE, born.qubit), far], "XYZ"[pair % 3], kept[pair % 3])
        # Serials in strides, as when links share a counter, may never give some kinds.
        if max(tally.shots for tally in (*kept, probes)) > _MOST_PAIRS:
            return


async def fixed_bases(rules: RuleBench) -> None:
    for basis, planted in zip(Basis, "ZXX", strict=True):
        rule = rules.link_rule(gates=((Gate[planted],),) * 3, measurement=Measurement(basis))
        tally = Tally(f"a qubit must get its gates and then be measured in {basis.name}")
        await rules.install(rule)
        while not tally.has_passed:
            birth = await rules.birth(rule, Action.MEASURED)
            require(birth.born.basis == basis, f"Born.basis must be {basis.name}, as in the rule")
            await _judge_outcome(rules, birth, planted, tally)


async def drawn_bases(rules: RuleBench) -> None:
    rule = rules.link_rule(measurement=Measurement(None, bias=0.85))
    outcomes = Tally("a qubit must be measured in the basis that is reported")
    bias = Tally("with a bias of 0.85, most bases must be Z")
    seen: set[Basis] = set()
    await rules.install(rule)
    while not (outcomes.has_passed and bias.has_passed and len(seen) == 2):
        require(len(seen) == 2 or bias.shots < _MOST_PAIRS, "a drawn basis must sometimes be X")
        birth = await rules.birth(rule, Action.MEASURED)
        require(birth.born.basis != Basis.Y, "a drawn basis must be X or Z")
        seen.add(birth.born.basis)
        bias.add(birth.born.basis == Basis.Z)
        await _judge_outcome(rules, birth, "I", outcomes)


async def probe_windows(rules: RuleBench) -> None:
    window_s = max(0.7 * rules.bench.gap_s, 0.01) * rules.device.speed
    how = Measurement(Basis.Z, probe_share=0.6, probe_window_s=window_s)
    rule, others = rules.link_rule(measurement=how), 0
    probes = Tally("a probe must be measured in its window's basis")
    await rules.install(rule)
    while not probes.has_passed or others < 4:
        born, far = birth = await rules.birth(rule, None)
        # A controller may round the edges of a window.
        due = [choose_basis(how, born.time_s + off * window_s, float) for off in (0, -0.02, 0.02)]
        fault = f"its time of birth makes it {due[0][0].name} in {due[0][1].name}, not {born}"
        require((born.action, born.basis) in due, fault)
        if born.action == Action.END_PROBE:
            await _judge_outcome(rules, birth, "I", probes)
        else:
            others += 1
            await rules.bench.release(far)


async def turns(rules: RuleBench) -> None:
    frame_s = max(2 * rules.bench.gap_s, 0.3) * rules.device.speed
    rule = rules.link_rule(measurement=Measurement(Basis.Z), frame_s=frame_s, turns=(0.5, 0.75))
    frames: list[float] = []
    await rules.install(rule)
    while len(frames) < 8 or len({*frames}) < 3:
        born, far = await rules.birth(rule, Action.MEASURED)
        await rules.bench.release(far)
        frame, phase = divmod(born.time_s / frame_s, 1)
        fault = f"a pair was born at {phase:.2f} of a frame, in a turn from 0.5 to 0.75"
        require(0.45 < phase < 0.8, fault)
        frames.append(frame)


async def attempts(rules: RuleBench) -> None:
    rule, started_s, pairs = rules.link_rule(), rules.device.time_s(), 4
    await rules.install(rule)
    for _ in range(pairs):
        await rules.gone_qubit(rule)
    # New rules state the reservations again, and so end a count.
    await rules.install(replace(rule, id=rules.bench.new_id()))

    def counted() -> list[tuple[int, float]]:
        return [(a.pairs, a.seconds) for a in rules.attempts if a.link == rule.reservation.link]

    await rules.until(lambda: sum(count for count, _ in counted()) >= pairs, GRACE_S)
    told, told_s = sum(count for count, _ in counted()), sum(s for _, s in counted())
    require(told == pairs, f"Attempted must count each pair once, but counted {told} of {pairs}")
    passed_s = rules.device.time_s() - started_s
    fault = f"Attempted.seconds add up to {told_s:g}, in {passed_s:g} s of device time"
    require(0 < told_s < 1.1 * passed_s, fault)
