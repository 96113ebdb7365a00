"""Noisy swapping and DEJMPS purification.

The planner compiles these same functions with numba, so they use only arithmetic on tuples.
"""

from ebitflow.physics.states import State


def swap(a: State, b: State, clean: float, eta: float) -> State:
    """Join two pairs. `clean` is p1^2 p2, the chance that no gate fails."""
    # Pauli errors multiply, which is a plain product in the basis of the three correlations.
    read = 2 * eta - 1
    xx = clean * read * (2 * (a[0] + a[1]) - 1) * (2 * (b[0] + b[1]) - 1)
    yy = clean * read * read * (2 * (a[0] + a[2]) - 1) * (2 * (b[0] + b[2]) - 1)
    zz = clean * read * (2 * (a[0] + a[3]) - 1) * (2 * (b[0] + b[3]) - 1)
    return (
        (1 + xx + yy + zz) / 4,
        (1 + xx - yy - zz) / 4,
        (1 - xx + yy - zz) / 4,
        (1 - xx - yy + zz) / 4,
    )


def sharpness(eta_a: float, eta_b: float) -> float:
    """How much of the correlation of two ends' outcomes survives their misreadings."""
    return (2 * eta_a - 1) * (2 * eta_b - 1)


def purify(kept: State, spent: State, clean: float, sharp: float) -> tuple[float, State]:
    """Return the chance of success and the kept pair's state after it.

    `clean` is the product of the two ends' p2, and `sharp` their `sharpness`.
    X and Y errors are detected, and Z is not.
    """
    right, wrong = clean * (1 + sharp) / 2, clean * (1 - sharp) / 2
    mixed = (1 - clean) / 8
    # The weight of a spent pair that passes, by the kept pair's bit flip and its own phase flip.
    even, even_phase = right * spent[0] + wrong * spent[1], right * spent[3] + wrong * spent[2]
    odd, odd_phase = right * spent[1] + wrong * spent[0], right * spent[2] + wrong * spent[3]
    i = mixed + kept[0] * even + kept[3] * even_phase
    x = mixed + kept[1] * odd + kept[2] * odd_phase
    y = mixed + kept[2] * odd + kept[1] * odd_phase
    z = mixed + kept[3] * even + kept[0] * even_phase
    success = i + x + y + z
    scale = 1 / max(success, 1e-300)
    return success, (i * scale, x * scale, y * scale, z * scale)
