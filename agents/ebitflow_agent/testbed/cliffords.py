"""The 24 single-qubit Cliffords as lookup tables, built from the gates' matrices.

Any pair here is (1 x U)|Phi+> for one Clifford U. A gate G on its second qubit makes that GU, and
on its first qubit U G^T. So the ends may act in any order, and a rotation that only one of them
applies leaves a U that is no Pauli. Indices 0 to 3 are I, X, Z and Y, which multiply by XOR.
"""

import numpy as np
from numpy.typing import NDArray

from ebitflow_agent.drivers import Gate

_Matrix = NDArray[np.complex128]


def _key(matrix: _Matrix) -> tuple[complex, ...]:
    """The same for matrices that differ by a global phase."""
    entries = matrix.ravel()
    return tuple(np.round(entries / entries[np.abs(entries) > 0.1][0], 6).tolist())


def _group() -> list[_Matrix]:
    paulis = [np.eye(2, dtype=complex)] + [np.array(Gate(n).unitary) for n in (1, 2, 3)]
    rotations = [np.array(Gate(n).unitary) for n in range(Gate.XYZ, Gate.YXZ + 1)]
    return [pauli @ rotation for rotation in rotations for pauli in paulis]


_GROUP = _group()
_INDEX = {_key(matrix): index for index, matrix in enumerate(_GROUP)}
_GATES = [np.eye(2), *(np.array(gate.unitary) for gate in Gate)]

PRODUCT = [[_INDEX[_key(a @ b)] for b in _GROUP] for a in _GROUP]
TRANSPOSE = [_INDEX[_key(u.T)] for u in _GROUP]
ON_FIRST = [[_INDEX[_key(u @ gate.T)] for u in _GROUP] for gate in _GATES]
ON_SECOND = [[_INDEX[_key(gate @ u)] for u in _GROUP] for gate in _GATES]
