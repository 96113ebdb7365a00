"""The size and security of a block, as users state them."""

from ebitflow.keyrate.forecast import LEAST_BITS, MAX_BLOCK_PAIRS, NO_ERRORS, smallest_block
from ebitflow.reading import fields
from ebitflow.reading.fields import Range
from ebitflow_api.errors import InputError

AUTO = 0
"""In place of a size: the smallest block that gives a key, which depends on the pairs."""
USUAL_BLOCK_PAIRS = 100_000
USUAL_EPSILON = 1e-10


def read_epsilon(value: float | None, name: str) -> float:
    return USUAL_EPSILON if value is None else fields.number(value, name, Range(1e-30, 1e-3))


def read_block_pairs(value: int | str | None, name: str, epsilon: float) -> int:
    if value is None:
        return USUAL_BLOCK_PAIRS
    if value in ("auto", AUTO):
        return AUTO
    least = smallest_block(NO_ERRORS, epsilon, LEAST_BITS) or MAX_BLOCK_PAIRS
    advice = f"a whole number from {least} to {MAX_BLOCK_PAIRS}, or auto"
    pairs = int(fields.number(value, name, Range(1, MAX_BLOCK_PAIRS, advice, whole=True)))
    if pairs < least:
        raise InputError(
            f"{name} is {pairs}, and so few give no key even if they are perfect; the smallest "
            f"block that does has {least}, and pairs with errors need more"
        )
    return pairs
