"""BBM92 after the measurements: sifting, estimation, reconciliation, a check and hashing."""

import asyncio
import os
from collections.abc import Generator
from dataclasses import dataclass, field

import numpy as np

from ebitflow import InputError, ServiceError
from ebitflow.keyrate.bound import check_bits, key_length, serfling_length
from ebitflow.keys import cascade
from ebitflow.keys import messages as m
from ebitflow.keys.bits import Bits, pack, packed_size, unpack
from ebitflow.keys.toeplitz import seed_bits, toeplitz_hash


@dataclass(frozen=True)
class Measured:
    """One end's half of a block."""

    ids_digest: bytes
    in_z: Bits = field(repr=False)
    """1 for a pair that was measured in Z, and 0 for X."""
    outcomes: Bits = field(repr=False)

    def sift(self, their_in_z: bytes) -> tuple[Bits, Bits]:
        """The raw key, where both ends chose Z, and the test bits, where both chose X."""
        chose_z = self.in_z + unpack(their_in_z, len(self.in_z))
        return self.outcomes[chose_z == 2], self.outcomes[chose_z == 0]


def _new_seed(raw: Bits, length: int) -> bytes:
    return os.urandom(packed_size(seed_bits(len(raw), length)))


def _hash(raw: Bits, seed: bytes, length: int) -> bytes:
    return pack(toeplitz_hash(raw, unpack(seed, seed_bits(len(raw), length))))


class Distillation:
    """The leader's part, which corrects its bits to the follower's."""

    def __init__(
        self, block: str, peer: m.Peer, epsilon: float, peer_revision: int = m.REVISION
    ) -> None:
        self._block, self._peer, self._epsilon = block, peer, epsilon
        self._bounds = [key_length, serfling_length] if peer_revision < 2 else [key_length]
        self.report = m.BlockReport(block=block)
        """As far as the block has got."""

    def note(self, **figures: object) -> None:
        self.report = self.report.model_copy(update=figures)

    async def run(self, measured: Measured) -> bytes:
        """Return the key, or raise ServiceError with the reason why there is none."""
        self.note(pairs=len(measured.in_z))
        seed = os.urandom(16)
        sift = m.Sift(
            block=self._block,
            ids_digest=measured.ids_digest,
            in_z=pack(measured.in_z),
            shuffle_seed=seed,
        )
        sifted = await self._peer.ask(sift, m.Sifted)
        raw, test = measured.sift(sifted.in_z)
        self.note(raw_bits=len(raw), test_bits=len(test))
        if not len(raw) or not len(test):
            raise ServiceError("ABORTED", "the ends never both chose X, or never both Z")
        test_errors = int(np.count_nonzero(test ^ unpack(sifted.test_outcomes, len(test))))
        error_rate = test_errors / len(test)
        self.note(x_error_rate=error_rate)

        def key_bytes(disclosed_bits: int) -> int:
            figures = (len(raw), len(test), test_errors, disclosed_bits, self._epsilon)
            length = min(bound(*figures) for bound in self._bounds)
            if length < 8:
                raise ServiceError(
                    "ABORTED",
                    f"too many errors, or too few pairs: a block of {len(measured.in_z):,} has "
                    f"{error_rate:.1%} in X, and comparing Z takes {disclosed_bits:,} parities "
                    "or more",
                )
            return length // 8

        corrected, disclosed_bits = raw.copy(), 0
        steps = cascade.correct(corrected, seed)
        answer = None
        while question := await asyncio.to_thread(_next_question, steps, answer):
            disclosed_bits += len(question.cuts)
            key_bytes(disclosed_bits)
            answer = await self._parities(question)
            self.note(disclosed_bits=disclosed_bits)
        self.note(z_error_rate=int(np.count_nonzero(raw ^ corrected)) / len(raw))
        return await self._finish(corrected, test_errors, key_bytes(disclosed_bits))

    async def _parities(self, question: cascade.Question) -> Bits:
        number, cuts = question
        ask = m.AskParities(
            block=self._block, pass_number=number, cuts=cuts.astype("<u4").tobytes()
        )
        return unpack((await self._peer.ask(ask, m.Parities)).parities, len(cuts))

    async def _finish(self, bits: Bits, test_errors: int, key_bytes: int) -> bytes:
        check_length = check_bits(self._epsilon)
        check_seed, key_seed = _new_seed(bits, check_length), _new_seed(bits, 8 * key_bytes)
        finish = m.Finish(
            block=self._block,
            test_errors=test_errors,
            check_seed=check_seed,
            check_hash=await asyncio.to_thread(_hash, bits, check_seed, check_length),
            key_bytes=key_bytes,
            key_seed=key_seed,
        )
        await self._peer.ask(finish, m.Done)
        self.note(key_bits=8 * key_bytes)
        return await asyncio.to_thread(_hash, bits, key_seed, 8 * key_bytes)


def _next_question(
    steps: Generator[cascade.Question, Bits, None], answer: Bits | None
) -> cascade.Question | None:
    try:
        return next(steps) if answer is None else steps.send(answer)
    except StopIteration:
        return None


class Responder:
    """The follower's part. It counts for itself what it has disclosed."""

    def __init__(self, measured: Measured, sift: m.Sift, epsilon: float) -> None:
        if sift.ids_digest != measured.ids_digest:
            raise ServiceError("ABORTED", "the two ends were given different pairs")
        self._raw, test = measured.sift(sift.in_z)
        self._test_bits, self._epsilon = len(test), epsilon
        self._reference = cascade.Reference(self._raw, sift.shuffle_seed)
        self.sifted = m.Sifted(in_z=pack(measured.in_z), test_outcomes=pack(test))

    def parities(self, ask: m.AskParities) -> m.Parities:
        if len(ask.cuts) % 4:
            raise InputError("cuts take four bytes each")
        cuts = np.frombuffer(ask.cuts, "<u4").astype(np.int64)
        answer = self._reference.answer(cascade.Question(ask.pass_number, cuts))
        return m.Parities(parities=pack(answer))

    def finish(self, finish: m.Finish) -> bytes:
        """Return the key. Call it once only, since each call discloses a check."""
        allowed_bits = key_length(
            len(self._raw),
            self._test_bits,
            finish.test_errors,
            self._reference.disclosed_bits,
            self._epsilon,
        )
        if 8 * finish.key_bytes > allowed_bits:
            raise ServiceError("ABORTED", f"the bound allows only {allowed_bits:,} bits")
        if _hash(self._raw, finish.check_seed, check_bits(self._epsilon)) != finish.check_hash:
            raise ServiceError("ABORTED", "the check failed: the keys differ after reconciliation")
        return _hash(self._raw, finish.key_seed, 8 * finish.key_bytes)
