"""What pairs are worth to a key service, which pools them into blocks."""

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from ebitflow.keyrate.blocks import (
    AUTO,
    USUAL_BLOCK_PAIRS,
    USUAL_EPSILON,
    read_block_pairs,
    read_epsilon,
)
from ebitflow.keyrate.bound import entropy
from ebitflow.keyrate.forecast import ErrorRates, forecast, smallest_block
from ebitflow.keyrate.outlook import FIRST_KEY_BITS, KeyForecast, key_forecast
from ebitflow.physics.states import State, werner
from ebitflow_api.errors import InputError

_GRID = 0.002
"""A search values too many states to forecast each, so it interpolates between error rates."""


class _Tangent(NamedTuple):
    at: ErrorRates
    bits: float
    x_slope: float
    z_slope: float


def _bits_per_pair(block_pairs: int, epsilon: float, errors: ErrorRates) -> float:
    if entropy(errors.x) + entropy(errors.z) >= 1:
        return 0.0
    if block_pairs == AUTO:
        # The most of this a second is the soonest first key.
        return FIRST_KEY_BITS / (smallest_block(errors, epsilon, FIRST_KEY_BITS) or math.inf)
    return forecast(block_pairs, errors, epsilon).bits / block_pairs


@functools.lru_cache(maxsize=100_000)
def _on_grid(block_pairs: int, epsilon: float, x: int, z: int) -> float:
    return _bits_per_pair(block_pairs, epsilon, ErrorRates(x * _GRID, z * _GRID))


@dataclass(frozen=True, slots=True)
class KeyGoal:
    block_pairs: int = USUAL_BLOCK_PAIRS
    epsilon: float = USUAL_EPSILON
    contrast: float = 1.0
    """How much of the two ends' correlation survives their misreadings."""
    tangent: _Tangent | None = None
    """With one, a pair is worth what it adds to a certain block. Without, a block is all alike."""

    def errors(self, state: State) -> ErrorRates:
        _, x, y, z = state
        misread = (1 - self.contrast) / 2
        in_x, in_z = (max(0.0, misread + self.contrast * flips) for flips in (z + y, x + y))
        return ErrorRates(in_x, in_z)

    def value(self, state: State) -> float:
        errors = self.errors(state)
        if self.tangent is None:
            return self._alone(errors)
        at, bits, x_slope, z_slope = self.tangent
        return max(0.0, bits + x_slope * (errors.x - at.x) + z_slope * (errors.z - at.z))

    def _alone(self, errors: ErrorRates) -> float:
        (x, x_part), (z, z_part) = divmod(errors.x / _GRID, 1), divmod(errors.z / _GRID, 1)
        corner = functools.partial(_on_grid, self.block_pairs, self.epsilon)
        x, z = int(x), int(z)
        if not (best := corner(x, z)):
            return 0.0
        if not (worst := corner(x + 1, z + 1)):
            return _bits_per_pair(self.block_pairs, self.epsilon, errors)
        low = best + x_part * (corner(x + 1, z) - best)
        high = corner(x, z + 1) + x_part * (worst - corner(x, z + 1))
        return low + z_part * (high - low)

    def around(self, pooled: State) -> "KeyGoal":
        """For blocks whose mean state is this. Key is convex in errors, so none is overrated."""
        at = self.errors(pooled)
        if not (bits := self._alone(at)):
            return replace(self, tangent=_Tangent(at, 0.0, 0.0, 0.0))

        def slope(basis: str, rate: float) -> float:
            low, high = max(0.0, rate - _GRID), rate + _GRID
            below, above = (self._alone(at._replace(**{basis: end})) for end in (low, high))
            return (above - below) / (high - low)

        return replace(self, tangent=_Tangent(at, bits, slope("x", at.x), slope("z", at.z)))

    def forecast(self, pooled: State | None, rate_hz: float) -> KeyForecast:
        errors = None if pooled is None else self.errors(pooled)
        return key_forecast(rate_hz, errors, self.block_pairs, self.epsilon)

    def needed_fidelity(self) -> float | None:
        """Of Werner pairs, rounded up. None if even perfect ones are misread too often."""
        fidelities = (step / 1000 for step in range(800, 1001))
        return next((f for f in fidelities if self._alone(self.errors(werner(f)))), None)


def read_key_goal(
    unit: str, measure: str | None, block_pairs: int | str | None, epsilon: float | None = None
) -> KeyGoal | None:
    """None for the other units, which take none of its figures."""
    if unit != "key":
        if block_pairs is not None or epsilon is not None:
            given = "epsilon" if block_pairs is None else "block_pairs"
            raise InputError(f"{given} is for the unit key, and the unit is {unit}")
        return None
    if measure and measure != "random":
        raise InputError(f"measure is {measure}, and key needs random; leave it out")
    epsilon = read_epsilon(epsilon, "epsilon")
    return KeyGoal(read_block_pairs(block_pairs, "block_pairs", epsilon), epsilon)
