"""Carries out what clients and operators ask: first in the store, and only then in the core."""

import asyncio
import secrets
from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial
from typing import NoReturn, TypeVar

import structlog

from ebitflow.daemon.config import Config
from ebitflow.daemon.core.inner import SearchedRequest
from ebitflow.daemon.core.network import Drain
from ebitflow.daemon.core.requests import Request
from ebitflow.daemon.core.terms import Terms
from ebitflow.daemon.shell.loops import InnerLoop
from ebitflow.daemon.shell.shared import SharedState
from ebitflow.daemon.shell.store import Store
from ebitflow.daemon.shell.threads import SerialThread
from ebitflow.planner.sharing.allocation import meets
from ebitflow.topology.load import load_topology
from ebitflow.topology.model import Topology
from ebitflow.topology.readers.columns import parse_columns
from ebitflow_api.errors import InputError, ServiceError, unknown
from ebitflow_api.service import tasks

_Result = TypeVar("_Result")
_SAVE_PERIOD_S = 1.0
_READ_TIMEOUT_S = 50.0
_SEARCH_TIMEOUT_S = 50.0
"""Both are under a client's usual 60 s, so that it learns the cause."""

_log = structlog.get_logger()


def _read_topology(config: Config) -> Topology:
    topology = load_topology(
        config.topology,
        profile=config.profile,
        default_length_km=config.default_length_km,
        columns=parse_columns(config.column),
    )
    for warning in topology.warnings:
        _log.warning(warning)
    return topology


async def read_topology(config: Config) -> Topology:
    """On a thread that is left behind if it hangs, as on a network drive."""
    reading = SerialThread("read")
    try:
        async with asyncio.timeout(_READ_TIMEOUT_S):
            return await reading.run(partial(_read_topology, config))
    except TimeoutError:
        message = f"{config.topology}: reading it took over {_READ_TIMEOUT_S:g} s"
        raise ServiceError("UNAVAILABLE", message) from None
    finally:
        reading.close(wait_s=0)


class _GuaranteeError(ServiceError):
    pass


class Commands:
    def __init__(
        self, shared: SharedState, inner: InnerLoop, store: Store, storing: SerialThread
    ) -> None:
        self._shared, self._core = shared, shared.core
        self._inner = inner
        self._store, self._storing = store, storing
        self._turn, self._reloading = asyncio.Lock(), asyncio.Lock()

    async def _in_turn(self, change: Callable[[], Awaitable[_Result]]) -> _Result:
        """One at a time, and to its end even if the caller hangs up: store and core must agree."""

        async def run() -> _Result:
            async with self._turn:
                result = await change()
            self._shared.notify()
            return result

        return await asyncio.shield(tasks.spawn(run(), expected=(InputError, ServiceError)))

    async def open(self, owner: str, terms: Terms) -> Request:
        cache, goal = self._core.cache, terms.goal
        attempt = partial(self._in_turn, partial(self._open, owner, terms))
        if not terms.guaranteed_rate or self._known(owner, terms):
            return await attempt()
        cache.want(goal)
        try:
            self._shared.notify()
            due_s = asyncio.get_running_loop().time() + _SEARCH_TIMEOUT_S
            await self._searched(lambda: cache.found(goal) and self._core.has_rejoined(), due_s)
            found = cache.found(goal)
            try:
                return await attempt()
            except _GuaranteeError:
                if cache.is_current(goal) and cache.found(goal) is found:
                    raise
            # A refusal says what could be had, and a first or outdated pool would understate it.
            await self._searched(
                lambda: cache.is_current(goal) or cache.found(goal) is not found, due_s
            )
            return await attempt()
        finally:
            cache.unwant(goal)

    async def _searched(self, is_done: Callable[[], object], due_s: float) -> None:
        try:
            async with asyncio.timeout_at(due_s):
                await self._shared.until(is_done)
        except TimeoutError:
            cause = f"its search has not ended in {_SEARCH_TIMEOUT_S:g} s"
            self._core.events.record(f"a guarantee was not judged: {cause}", warning=True)
            message = f"the guarantee cannot be judged yet: {cause}; try again"
            raise ServiceError("UNAVAILABLE", message) from None

    def _known(self, owner: str, terms: Terms) -> Request | None:
        """Return the request that this one repeats, or check that a new one may be opened."""
        core = self._core
        if earlier := core.requests.repeat_of(owner, terms):
            return earlier
        if terms.end_time_s is not None and terms.end_time_s <= core.clock.unix_s():
            raise InputError("end_time_s is in the past; write a Unix time in seconds")
        if len(core.requests.open) >= (most := core.config.max_open_requests):
            raise ServiceError(
                "RESOURCE_EXHAUSTED", f"the limit of {most} open requests is reached"
            )
        return None

    async def _open(self, owner: str, terms: Terms) -> Request:
        if earlier := self._known(owner, terms):
            return earlier
        stored = self._core.new_request("r" + secrets.token_hex(6), owner, terms)
        if terms.guaranteed_rate:
            found = self._core.cache.found(terms.goal)
            assert found is not None
            unbound = replace(terms, guaranteed_rate=0.0, max_rate=None)
            available = await self._inner.available(
                SearchedRequest(stored.id, owner, unbound, found)
            )
            if not meets(available, terms.guaranteed_rate):
                raise _GuaranteeError(
                    "FAILED_PRECONDITION",
                    f"cannot guarantee {terms.guaranteed_rate:g} {terms.unit}/s "
                    f"from {terms.source} to {terms.destination}; "
                    f"at most {available:.5g} can be had now",
                )
        await self._storing.run(partial(self._store.save, [stored]))
        return self._core.open(stored)

    async def close(self, request: Request) -> None:
        async def change() -> None:
            if request.stored.ending is None:
                closed = replace(request.stored, ending="closed")
                await self._storing.run(partial(self._store.save, [closed]))
                self._core.end(request, "closed")

        await self._in_turn(change)

    async def drain(self, drain: Drain, drained: bool) -> None:
        known = self._core.topology.nodes if drain.kind == "node" else self._core.topology.links
        if drain.name not in known and drain not in self._core.drained:
            raise unknown(drain.kind, drain.name, known)

        async def change() -> None:
            await self._storing.run(partial(self._store.set_drained, drain, drained))
            self._core.set_drained(drain, drained)

        await self._in_turn(change)

    async def reload(self) -> None:
        async def change() -> None:
            self._core.set_topology(topology)
            self._shared.hang_up_on_lost_agents()

        # Requests are opened and closed while the file is read.
        async with self._reloading:
            try:
                topology = await read_topology(self._core.config)
            except (InputError, ServiceError) as error:
                self._core.events.record(f"the old topology stays: {error}", warning=True)
                raise InputError(f"{error} (the old topology stays)") from None
            await self._in_turn(change)

    async def backup(self) -> bytes:
        if self._core.config.store is None:
            raise ServiceError("FAILED_PRECONDITION", "this controller has no store; set --store")
        await self.save_progress()
        return await self._storing.run(lambda: self._store.content)

    async def keep_revocations(self, lists: bytes) -> None:
        await self._storing.run(partial(self._store.set_revocations, lists))

    async def save_progress(self) -> None:
        requests = self._core.requests
        unsaved, requests.unsaved = requests.unsaved, set()
        if not unsaved:
            return
        try:
            await self._storing.run(
                partial(self._store.save, [requests.find(k).stored for k in unsaved])
            )
        except ServiceError as error:
            _log.error("progress was not saved", cause=str(error))
            requests.unsaved |= unsaved & (requests.open.keys() | requests.ended.keys())

    async def keep_saving(self) -> NoReturn:
        while True:
            await asyncio.sleep(_SAVE_PERIOD_S)
            await self.save_progress()
