"""What the key service will make of a stream of pairs."""

from dataclasses import dataclass

from ebitflow.keyrate.blocks import AUTO
from ebitflow.keyrate.forecast import MAX_BLOCK_PAIRS, ErrorRates, forecast, smallest_block

FIRST_KEY_BITS = 256
"""The smallest block is one that gives so many, even with bad luck."""


@dataclass(frozen=True)
class KeyForecast:
    """What the key service will make of a plan's pairs, all pooled into one block."""

    bps: float
    block_pairs: int
    bias: float
    """The chance of Z at each end that gives the most key, which `bps` assumes."""
    first_key_s: float | None
    """The time that one block's pairs take, or None if they give no key."""
    x_error_rate: float | None
    """Between the ends' outcomes, with readout errors. None without pairs."""
    z_error_rate: float | None


def key_forecast(
    rate_hz: float, errors: ErrorRates | None, block_pairs: int, epsilon: float
) -> KeyForecast:
    """`rate_hz` is of the pairs that reach the service."""
    if errors is None:
        return KeyForecast(0.0, block_pairs, 0.5, None, None, None)
    if block_pairs == AUTO:
        block_pairs = smallest_block(errors, epsilon, FIRST_KEY_BITS) or MAX_BLOCK_PAIRS
    bits, bias = forecast(block_pairs, errors, epsilon)
    block_s = block_pairs / rate_hz
    return KeyForecast(bits / block_s, block_pairs, bias, block_s if bits else None, *errors)
