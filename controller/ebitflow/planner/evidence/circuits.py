"""Runs steps as noisy Clifford circuits in Stim. No formula of the planner's is used here.

A whole deep protocol almost never passes all its purifications in one shot, so each step is run
on its own. Pauli errors act on a circuit's detectors independently, so Stim samples the step's
noise once and is then asked what each combination of input errors adds to it.
"""

import math
import re
from collections.abc import Iterable
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
import stim
from numpy.typing import NDArray

from ebitflow.planner.model.evaluate import can_twirl, rotates_late
from ebitflow.planner.model.steps import SizedStep, Step, walk
from ebitflow.topology.model import Topology

Floats = NDArray[np.float64]

RUNS = 32
# Detector 0 is a failed step, 1 a bit flip of its pair and 2 a phase flip. These are I, X, Y, Z.
_PASSED = [0b000, 0b010, 0b110, 0b100]
_PATTERNS = np.arange(8)


class Sampled(NamedTuple):
    """Each has a row for each of the independent runs, and a last one with no sampling error."""

    frequencies: Floats
    """Of the errors I, X, Y and Z among the pairs that came out."""
    success: Floats


@lru_cache
def _rotation_gates(rotation: str) -> tuple[str, str]:
    """Stim's Clifford that takes each old error to its new place, and its conjugate."""
    gates = {
        name: gate.tableau
        for name, gate in sorted(stim.gate_data().items())
        if gate.is_unitary and gate.is_single_qubit_gate
    }
    name, tableau = next(
        (name, tableau)
        for name, tableau in gates.items()
        if all(
            tableau(stim.PauliString(old))[0] == stim.PauliString(new)[0]
            for old, new in zip(rotation, "XYZ", strict=True)
        )
    )
    y = gates["Y"]
    return name, next(other for other, gate in gates.items() if gate == y.then(tableau).then(y))


class _Circuit:
    """Text, because Stim parses a program far faster than it appends instructions."""

    def __init__(self, topology: Topology, wait_scale: float) -> None:
        self._topology, self._wait_scale = topology, wait_scale
        self.lines: list[str] = []

    def pair(self, qubits: Iterable[int]) -> None:
        """Phi+, and a gap for its error."""
        a, b = qubits
        self.lines += [f"H {a}", f"CX {a} {b}", f"{{}} {b}"]

    def depolarize(self, clean: float, *qubits: int) -> None:
        """Stim's parameter leaves out the identity, which full mixing includes."""
        share = 1 - 4.0 ** -len(qubits)
        targets = " ".join(map(str, qubits))
        self.lines.append(f"DEPOLARIZE{len(qubits)}({(1 - clean) * share!r}) {targets}")

    def wait(self, step: Step, qubits: dict[str, int]) -> None:
        """As three independent flips. A plan that states no wait still waits to be noticed."""
        least_s = self._topology.timing.reaction_s * (step.op == "generate")
        waits_s = step.queueing.wait_s if isinstance(step, SizedStep) else (least_s, least_s)
        for node, wait_s in zip(step.ends, waits_s, strict=True):
            hardware = self._topology.nodes[node].hardware
            if not hardware.decays and not (hardware.dephasing_hz and isinstance(step, SizedStep)):
                continue
            flips = self._wait_scale * wait_s * hardware.relaxation_hz / 2
            phases = self._wait_scale * wait_s * hardware.dephasing_hz - flips
            for error, amount in (("X", flips), ("Y", flips), ("Z", phases)):
                self.lines.append(f"{error}_ERROR({-math.expm1(-amount) / 2!r}) {qubits[node]}")

    def rotate(self, rotation: str, qubits: dict[str, int]) -> None:
        for gate, (node, qubit) in zip(_rotation_gates(rotation), qubits.items(), strict=True):
            self.lines.append(f"{gate} {qubit}")
            self.depolarize(self._topology.nodes[node].hardware.p_rotation, qubit)

    def read(self, qubits: dict[str, int]) -> str:
        """End with a perfect Bell measurement of the output pair."""
        a, b = qubits.values()
        reading = [f"CX {a} {b}", f"H {a}", f"M {b} {a}", "DETECTOR rec[-2]", "DETECTOR rec[-1]"]
        return "\n".join(self.lines + reading)


def _prepare(topology: Topology, step: Step, wait_scale: float) -> tuple[_Circuit, dict[str, int]]:
    """The circuit of a step, and the qubit of its output pair at each end."""
    circuit = _Circuit(topology, wait_scale)
    if step.op == "generate":
        circuit.pair((0, 1))
        circuit.lines.append("DETECTOR")
        return circuit, dict(zip(step.ends, (0, 1), strict=True))
    first, second = (
        dict(zip(source.ends, qubits, strict=True))
        for source, qubits in zip(step.inputs, ((0, 1), (2, 3)), strict=True)
    )
    for source, qubits, rotation in zip(step.inputs, (first, second), step.rotations, strict=True):
        circuit.pair(qubits.values())
        if rotates_late(step):
            circuit.wait(source, qubits)
        if rotation != "XYZ":
            circuit.rotate(rotation, qubits)
        if not rotates_late(step):
            circuit.wait(source, qubits)
    if step.op == "purify":
        for node in step.ends:
            hardware = topology.nodes[node].hardware
            circuit.lines.append(f"CX {first[node]} {second[node]}")
            circuit.depolarize(hardware.p2, first[node], second[node])
            circuit.lines.append(f"M({1 - hardware.eta!r}) {second[node]}")
        circuit.lines.append("DETECTOR rec[-1] rec[-2]")
        return circuit, first
    hardware = topology.nodes[step.node].hardware
    left, right = first.pop(step.node), second.pop(step.node)
    (far,) = second.values()
    circuit.depolarize(hardware.p1, left)
    circuit.depolarize(hardware.p1, right)
    circuit.lines.append(f"CX {left} {right}")
    circuit.depolarize(hardware.p2, left, right)
    circuit.lines += [f"H {left}", f"M({1 - hardware.eta!r}) {left} {right}"]
    circuit.lines += [f"CX rec[-1] {far}", f"CZ rec[-2] {far}"]
    # A herald that fires as often as the Bell measurement fails.
    circuit.lines += [f"MPAD({1 - hardware.swap_success!r}) 0", "DETECTOR rec[-1]"]
    return circuit, first | second


def _exactly(circuit: stim.Circuit) -> Floats:
    """How often each pattern of detectors fires, from Stim's analysis of the circuit's errors."""
    chances: Floats = (_PATTERNS == 0).astype(float)
    for error in circuit.detector_error_model():
        if error.type == "error":
            p, flips = error.args_copy()[0], sum(1 << d.val for d in error.targets_copy())
            chances = (1 - p) * chances + p * chances[_PATTERNS ^ flips]
    return chances


def _responses(text: str, shots: int, seed: int) -> Floats:
    """By run and by combination of input errors: how often the output passes as I, X, Y or Z."""
    gaps = text.count("{}")
    circuit = stim.Circuit(text.format(*"I" * gaps))
    sampler = circuit.compile_detector_sampler(seed=seed)
    each = shots // RUNS
    counts = (
        np.bincount(sampler.sample(each, bit_packed=True)[:, 0], minlength=8) for _ in range(RUNS)
    )
    noise = np.array([*(count / each for count in counts), _exactly(circuit)])
    ideal = "\n".join(
        line for line in text.splitlines() if not re.match("DEPOLARIZE|._ERROR", line)
    )
    ideal = re.sub(r"\(.*?\)", "", ideal)
    responses = []
    for errors in product("IXYZ", repeat=gaps):
        certain = ideal.format(
            *(error if error == "I" else f"{error}_ERROR(1)" for error in errors)
        )
        flips = stim.Circuit(certain).compile_detector_sampler().sample(1, bit_packed=True)[0, 0]
        responses.append(noise[:, [pattern ^ flips for pattern in _PASSED]])
    return np.stack(responses, axis=1)


def sample_steps(
    topology: Topology,
    roots: Iterable[Step],
    state_model: str,
    shots: int,
    seed: int,
    wait_scale: float = 1.0,
) -> dict[Step, Sampled]:
    rng = np.random.default_rng(seed)
    responses: dict[str, Floats] = {}
    sampled: dict[Step, Sampled] = {}
    for step in walk(roots):
        if step.inputs:
            first, second = (sampled[source].frequencies for source in step.inputs)
            inputs = (first[:, :, None] * second[:, None, :]).reshape(RUNS + 1, -1)
            is_twirled = state_model == "werner" and can_twirl(step)
        else:
            state = topology.links[step.link].state
            inputs = np.tile(state, (RUNS + 1, 1))
            is_twirled = state_model == "werner" and len(set(state[1:])) > 1
        # A twirl applies each of the three cyclic rotations equally often.
        twirls = ("XYZ", "YZX", "ZXY") if is_twirled else (None,)
        passed = np.full((RUNS + 1, 4), 1e-100)
        for twirl in twirls:
            circuit, qubits = _prepare(topology, step, wait_scale)
            if twirl:
                circuit.rotate(twirl, qubits)
            if isinstance(step, SizedStep) and step.sizing:
                circuit.wait(step, qubits)
            if (text := circuit.read(qubits)) not in responses:
                responses[text] = _responses(text, shots, int(rng.integers(2**63)))
            passed += np.einsum("ri,rio->ro", inputs, responses[text]) / len(twirls)
        success = passed.sum(axis=1)
        sampled[step] = Sampled(passed / success[:, None], success)
    return sampled
