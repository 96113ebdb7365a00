"""Numbered pairs in little memory."""

import bisect
import struct
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

from ebitflow_agent.executor.delivery.account import LocalPair

_ROW = struct.Struct("<Qdqdbb")
"""Id, fidelity, qubit, birth, basis or -1, and outcome."""
_BLOCK_BYTES = 250 * _ROW.size


class PackedPairs:
    """It holds the pairs with the numbers from `first` to before `end`.

    All but the newest are in compressed blocks, since neighbours differ in few bytes.
    """

    def __init__(self, first: int) -> None:
        self.first = self.end = first
        self._blocks: list[bytes] = []
        self._starts = [first]
        """The number of the first pair of each block, and then of the newest."""
        self._newest = bytearray()

    def extend(self, pairs: Iterable[LocalPair]) -> None:
        for pair, fidelity, _, qubit, born_s, basis, outcome in pairs:
            basis = -1 if basis is None else basis
            self._newest += _ROW.pack(pair, fidelity, qubit, born_s, basis, outcome)
            self.end += 1
            if len(self._newest) == _BLOCK_BYTES:
                self.close_block()

    def close_block(self) -> None:
        if self._newest:
            self._blocks.append(zlib.compress(self._newest, 1))
            self._starts.append(self.end)
            self._newest = bytearray()

    def keep_last(self, count: int) -> None:
        self.first = max(self.first, self.end - count)
        gone = bisect.bisect_right(self._starts, self.first) - 1
        del self._blocks[:gone], self._starts[:gone]

    def rows(self, start: int, most: int) -> Iterator[tuple[Any, ...]]:
        begin = bisect.bisect_right(self._starts, start) - 1
        stop = bisect.bisect_left(self._starts, start + most)
        packed = b"".join(map(zlib.decompress, self._blocks[begin:stop])) + self._newest
        offset = (start - self._starts[begin]) * _ROW.size
        return _ROW.iter_unpack(packed[offset : offset + most * _ROW.size])
