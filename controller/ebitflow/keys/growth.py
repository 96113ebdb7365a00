"""The size of the next block, under `--block-pairs auto`."""

from ebitflow.keyrate.blocks import AUTO
from ebitflow.keyrate.forecast import smallest_block
from ebitflow.keyrate.outlook import FIRST_KEY_BITS
from ebitflow.keys.config import KEY_BITS, Settings
from ebitflow.keys.messages import BlockReport

_LARGEST_PAIRS = 1_000_000
"""Beyond it a block takes much longer for little more key a pair."""
_UNSEEN_ERRORS_FACTOR = 8


def next_block_pairs(
    last: BlockReport, stock_bits: int, served_bits: int, settings: Settings
) -> int | None:
    """None for no change. The stock includes the last block, during which so much was served."""
    if last.key_bits:
        lasts = stock_bits >= max(KEY_BITS, 2 * served_bits)
        fits = 4 * last.key_bits <= settings.max_keys * KEY_BITS
        if lasts and fits and last.pairs < _LARGEST_PAIRS:
            return min(2 * last.pairs, _LARGEST_PAIRS)
        return None
    errors = last.error_rates
    if errors and (needed := smallest_block(errors, settings.epsilon, FIRST_KEY_BITS)):
        if last.z_error_rate is None and last.disclosed_bits:
            # Reconciliation was given up, so Z may be far worse than X says.
            needed *= _UNSEEN_ERRORS_FACTOR
        # One block's errors say little, and must not start a block that takes days.
        return min(2 * last.pairs, needed) if needed > last.pairs else None
    return None if stock_bits >= KEY_BITS else AUTO
