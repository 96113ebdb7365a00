"""The client for programs without asyncio."""

import asyncio
import functools
import os
import threading
from collections.abc import AsyncGenerator, Callable, Coroutine, Generator
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from ebitflow.client.asynchronous import AsyncClient
from ebitflow.client.types import Pair
from ebitflow_api.errors import ServiceError
from ebitflow_api.service import address as addresses

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_loop: asyncio.AbstractEventLoop | None = None
_starting = threading.Lock()
_loop_pid: int | None = None


def _is_forked() -> bool:
    return _loop_pid not in (None, os.getpid())


def _run(work: Coroutine[Any, Any, _Result]) -> _Result:
    """Run on a background loop that all clients share, so it also works inside a notebook's."""
    global _loop, _loop_pid
    if _is_forked():
        # The loop's thread is gone, and so is gRPC's own, which nothing can start again.
        work.close()
        raise ServiceError(
            "FAILED_PRECONDITION",
            "gRPC does not work in a process that was forked after it made a Client; fork first, "
            'or start processes with multiprocessing.get_context("spawn")',
        )
    _loop_pid = os.getpid()
    with _starting:
        if _loop is None:
            _loop = asyncio.new_event_loop()
            threading.Thread(target=_loop.run_forever, name="ebitflow-client", daemon=True).start()
    future = asyncio.run_coroutine_threadsafe(work, _loop)
    try:
        return future.result()
    finally:
        future.cancel()


def _blocking(
    method: Callable[Concatenate[AsyncClient, _Arguments], Coroutine[Any, Any, _Result]],
) -> Callable[Concatenate["Client", _Arguments], _Result]:
    def call(self: "Client", /, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        return _run(method(self._client, *args, **kwargs))

    functools.update_wrapper(call, method)
    return call


def _iterating(
    method: Callable[Concatenate[AsyncClient, _Arguments], AsyncGenerator[_Result, None]],
) -> Callable[Concatenate["Client", _Arguments], Generator[_Result, None, None]]:
    def call(
        self: "Client", /, *args: _Arguments.args, **kwargs: _Arguments.kwargs
    ) -> Generator[_Result, None, None]:
        stream = method(self._client, *args, **kwargs)

        async def next_item() -> _Result | None:
            return await anext(stream, None)

        # A stream that is left half read is closed by its loop once it is unreferenced.
        while (item := _run(next_item())) is not None:
            yield item

    functools.update_wrapper(call, method)
    return call


class Client:
    """`AsyncClient` with blocking methods.

    with Client("127.0.0.1:7411") as client:
        request = client.open_request("Delft", "Groningen", target=10_000)
        for status in client.watch(request.id):
            print(status.state, status.delivered_pairs)
    """

    def __init__(
        self,
        address: str = addresses.CONTROLLER,
        *,
        tls: str | os.PathLike[str] | None = None,
        timeout_s: float = 60.0,
    ) -> None:
        async def connect() -> AsyncClient:
            return AsyncClient(address, tls=tls, timeout_s=timeout_s)

        self._client = _run(connect())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        if not _is_forked():
            self.close()

    close = _blocking(AsyncClient.close)
    open_request = _blocking(AsyncClient.open_request)
    get_request = _blocking(AsyncClient.get_request)
    list_requests = _blocking(AsyncClient.list_requests)
    close_request = _blocking(AsyncClient.close_request)
    watch = _iterating(AsyncClient.watch)
    _pair_batches = _iterating(AsyncClient._pair_batches)
    network = _blocking(AsyncClient.network)
    drain = _blocking(AsyncClient.drain)
    reload_topology = _blocking(AsyncClient.reload_topology)

    def pairs(
        self, request_id: str, node: str, *, start: int | None = None
    ) -> Generator[Pair, None]:
        # Crossing to the loop's thread for each pair would cost far more than the pair.
        for batch in self._pair_batches(request_id, node, start):
            yield from batch

    pairs.__doc__ = AsyncClient.pairs.__doc__
