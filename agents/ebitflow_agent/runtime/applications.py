"""Tells applications at this node of their pairs, and counts them for the controller."""

import asyncio
import math
import time
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterable
from contextlib import aclosing
from typing import Any

import grpc

from ebitflow_agent.drivers import Basis
from ebitflow_agent.drivers._interface import revision_of
from ebitflow_agent.executor.delivery.accounts import Delivery
from ebitflow_agent.runtime.records import KEPT_PAIRS, KEPT_S, Record, Records
from ebitflow_api.errors import InputError, ServiceError
from ebitflow_api.messages.schedule import Terms
from ebitflow_api.service import rpc
from ebitflow_api.service.identity import Identity
from ebitflow_api.v1 import control_pb2
from ebitflow_api.v1 import pairs_pb2 as pb
from ebitflow_api.v1.pairs_pb2_grpc import PairsServicer

MAX_READERS = 256
_PAIRS_PER_MESSAGE = 1000
"""Packing more at once would hold up a round."""
_TIDY_PERIOD_S = 5.0
_BASES = tuple(basis.name for basis in Basis)


def _is_raw_key(terms: Terms) -> bool:
    return Identity.parse(terms.owner).role == "keys"


class Applications(PairsServicer):
    def __init__(self, node: str, device_s: Callable[[], float], driver_revision: object) -> None:
        self._node, self._device_s = node, device_s
        self._driver_revision = revision_of(driver_revision)
        self._records = Records()
        self._readers = 0
        self._new_record = asyncio.Event()
        self._tidy_s = 0.0
        self._unreported: set[str] = set()
        self.has_ending = asyncio.Event()
        """Set when a count becomes final, which the controller should hear at once."""

    def deliver(self, deliveries: Iterable[Delivery]) -> None:
        now_s, records = time.monotonic(), self._records
        for delivery in deliveries:
            terms = delivery.account.terms
            if terms.request not in records.by_request:
                self._new_record.set()
                self._new_record = asyncio.Event()
            record = records.take(delivery, now_s)
            if self._reports(terms):
                self._unreported.add(terms.request)
                if record.ended_s == now_s:
                    self.has_ending.set()
        if now_s >= self._tidy_s:
            self._tidy_s = now_s + _TIDY_PERIOD_S
            records.forget_old(now_s)

    def _reports(self, terms: Terms) -> bool:
        """Ends that do not agree have two counts, of which the first end's stands."""
        return terms.is_agreed or self._node < terms.partner

    def report_all_again(self) -> None:
        """For a controller that may have missed some, or lost them in a crash."""
        records = self._records.by_request.items()
        self._unreported = {key for key, r in records if self._reports(r.terms)}
        if self._unreported:
            self.has_ending.set()

    def progress(self) -> list[control_pb2.Progress]:
        """Of the requests whose count may have changed."""
        keys, self._unreported = self._unreported & self._records.by_request.keys(), set()
        self.has_ending.clear()
        reports = [self._records.by_request[key].progress() for key in keys]
        for report in reports:
            report.time_s = self._device_s()
        return reports

    async def StreamPairs(
        self, request: pb.StreamPairsRequest, context: grpc.aio.ServicerContext[Any, Any]
    ) -> AsyncIterator[pb.PairBatch]:
        await rpc.require_caller(context, *map(Identity, ("client", "operator", "keys")))
        async with rpc.status_errors(context):
            if not request.request_id:
                raise InputError("request_id is empty")
            if request.start < 0:
                raise InputError(f"start is {request.start}; write 0 for the first pair, or more")
            if self._readers >= MAX_READERS:
                raise ServiceError("RESOURCE_EXHAUSTED", f"over {MAX_READERS} readers")
            self._readers += 1
            try:
                record = self._records.by_request.get(request.request_id)
                position = record.pairs.end if record else 0
                await context.send_initial_metadata(())
                while (record := self._records.by_request.get(request.request_id)) is None:
                    await self._new_record.wait()
                await rpc.require_caller(context, *self._entitled(record.terms))
                async with aclosing(self._batches(record, request, position)) as batches:
                    async for batch in batches:
                        yield batch
            finally:
                self._readers -= 1

    def _entitled(self, terms: Terms) -> list[Identity]:
        """Outcomes may be raw key, so not even an operator reads those of another."""
        if _is_raw_key(terms):
            return [Identity.of("keys", self._node)]
        owner = Identity.parse(terms.owner)
        return [owner] if terms.measure else [owner, Identity("operator")]

    async def _batches(
        self, record: Record, asked: pb.StreamPairsRequest, position: int
    ) -> AsyncGenerator[pb.PairBatch, None]:
        if asked.record and asked.record != record.id:
            raise ServiceError("DATA_LOSS", f"the agent of {self._node} restarted, and lost pairs")
        # Only the first reader learns the record's id, so only it can resume.
        if _is_raw_key(record.terms) and record.has_had_reader and not asked.record:
            raise ServiceError(
                "FAILED_PRECONDITION",
                f"the outcomes of this request are raw key, which {self._node} gives out once, "
                "and they have been read before",
            )
        record.has_had_reader = True
        is_placed, has_begun = asked.HasField("start"), False
        position = asked.start if is_placed else max(position, record.pairs.first)
        self._check_kept(record, position, has_begun)
        yield self._empty_batch(record, position)
        while True:
            if not (is_placed or has_begun):
                position = max(position, record.pairs.first)
            self._check_kept(record, position, has_begun)
            if position < record.pairs.end:
                batch = self._batch(record, position)
                position, has_begun = batch.next, True
                yield batch
            elif record.ended_s == math.inf:
                await record.wait_for_change()
            elif record.doubt:
                raise ServiceError(
                    "DATA_LOSS",
                    f"{record.doubt}, so the ends may differ in their last pairs; "
                    f"{self._node} has those before index {record.pairs.end:,}",
                )
            else:
                return

    def _check_kept(self, record: Record, position: int, has_begun: bool) -> None:
        if position < record.lost_until:
            raise ServiceError(
                "DATA_LOSS",
                f"{self._node} restarted, and no end knows how many pairs came before that; "
                f"those since have the indices from {record.lost_until:,} on",
            )
        if position < record.pairs.first:
            raise ServiceError(
                "RESOURCE_EXHAUSTED" if has_begun else "OUT_OF_RANGE",
                f"{self._node} no longer has pair {position:,}, but only those from "
                f"{record.pairs.first:,} on: an agent keeps {KEPT_PAIRS:,} pairs, until "
                f"{KEPT_S / 60:g} minutes after their request ends or until it restarts",
            )

    def _empty_batch(self, record: Record, position: int) -> pb.PairBatch:
        terms = pb.FrozenTerms(
            measure=record.terms.measure,
            bias=record.terms.bias,
            driver_revision=self._driver_revision,
        )
        return pb.PairBatch(record=record.id, next=position, terms=terms)

    def _batch(self, record: Record, start: int) -> pb.PairBatch:
        batch, partner = self._empty_batch(record, start), record.terms.partner
        add, now_s = batch.pairs.add, self._device_s()
        rows = enumerate(record.pairs.rows(start, _PAIRS_PER_MESSAGE), start)
        for index, (pair, fidelity, qubit, born_s, basis, outcome) in rows:
            entry = add(id=pair, fidelity=fidelity, partner=partner, index=index)
            if basis < 0:
                entry.qubit, entry.age_s = qubit, max(0.0, now_s - born_s)
            else:
                entry.basis, entry.outcome = _BASES[basis], outcome
        batch.next = start + len(batch.pairs)
        return batch
