"""The single-qubit gates and measurement bases that a device must offer."""

import math
from enum import IntEnum

Matrix = tuple[tuple[complex, complex], tuple[complex, complex]]

ROTATIONS = ("XYZ", "XZY", "YXZ", "YZX", "ZXY", "ZYX")


class Basis(IntEnum):
    X = 0
    Y = 1
    Z = 2


class Gate(IntEnum):
    """A Pauli correction, or one end's half of a rotation.

    A rotation named ZXY makes a pair's new (X, Y, Z) errors the old (Z, X, Y). The pair's first
    end, by name order, applies the conjugate gate and the second end the plain one. `XYZ` moves
    nothing and occurs in twirls.
    """

    X = 1
    Z = 2
    Y = 3
    XYZ = 4
    ZXY = 5
    YZX = 6
    XZY = 7
    ZYX = 8
    YXZ = 9
    XYZ_CONJUGATE = 10
    ZXY_CONJUGATE = 11
    YZX_CONJUGATE = 12
    XZY_CONJUGATE = 13
    ZYX_CONJUGATE = 14
    YXZ_CONJUGATE = 15

    @property
    def unitary(self) -> Matrix:
        """The gate's matrix by rows, up to a global phase."""
        name, _, conjugate = self.name.partition("_")
        i, x, y, z = _PAULI_SUMS[name]
        (a, b), (c, d) = (i + z, x - 1j * y), (x + 1j * y, i - z)
        if conjugate:
            a, b, c, d = a.conjugate(), b.conjugate(), c.conjugate(), d.conjugate()
        return (a, b), (c, d)


_H = math.sqrt(0.5)
_PAULI_SUMS: dict[str, tuple[complex, complex, complex, complex]] = {
    "X": (0, 1, 0, 0),
    "Y": (0, 0, 1, 0),
    "Z": (0, 0, 0, 1),
    "XYZ": (1, 0, 0, 0),
    "ZXY": (0.5, -0.5j, -0.5j, -0.5j),
    "YZX": (0.5, 0.5j, 0.5j, 0.5j),
    "XZY": (0, 0, _H, _H),
    "ZYX": (0, _H, 0, _H),
    "YXZ": (0, _H, _H, 0),
}
