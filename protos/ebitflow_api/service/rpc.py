"""Opens gRPC channels and servers. Every connection in ebitflow is made here."""

import inspect
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import aclosing, asynccontextmanager, contextmanager
from functools import partial
from typing import Any
from urllib.parse import quote

import grpc

from ebitflow_api.errors import InputError, NotFoundError, ServiceError
from ebitflow_api.service import address as addresses
from ebitflow_api.service.identity import Credentials, Identity
from ebitflow_api.service.named_channel import NamedChannel

MAX_MESSAGE_BYTES = 16 * 2**20

_OPTIONS: list[tuple[str, Any]] = [
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    # Pings notice a partition, which closes no socket.
    ("grpc.keepalive_time_ms", 5000),
    ("grpc.keepalive_timeout_ms", 5000),
    ("grpc.http2.ping_timeout_ms", 5000),
    ("grpc.http2.max_pings_without_data", 0),
]
_CHANNEL_OPTIONS = [
    *_OPTIONS,
    ("grpc.enable_http_proxy", 0),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
]
_NAME_OPTIONS = [
    ("grpc.dns_min_time_between_resolutions_ms", 500),
    # Despite its name, this is how long a connection to an address that has gone silent may take.
    ("grpc.min_reconnect_backoff_ms", 3000),
]
_RESOLVER = "dns:///"
"""Spelled out, or gRPC would take a host named "unix" or "ipv4" for a kind of address."""
_SERVER_OPTIONS = [
    *_OPTIONS,
    ("grpc.http2.min_ping_interval_without_data_ms", 1000),
    # Otherwise a second server on the same port would silently take half the calls.
    ("grpc.so_reuseport", 0),
]


def channel(address: str, tls: Credentials | None, server: Identity) -> grpc.aio.Channel:
    """Open a channel. With TLS the other end must prove that it is `server`."""
    host, port = addresses.split(address)
    target = _RESOLVER + quote(addresses.join(host, port), safe="[]:")
    options = _CHANNEL_OPTIONS + _NAME_OPTIONS * addresses.is_name(host)
    connect = partial(grpc.aio.insecure_channel, target, options)
    if tls is not None:
        credentials = grpc.ssl_channel_credentials(
            tls.ca.read_bytes(), tls.key.read_bytes(), tls.cert.read_bytes()
        )
        options = [*options, ("grpc.ssl_target_name_override", server.server_name)]
        connect = partial(grpc.aio.secure_channel, target, credentials, options)
    return NamedChannel(connect) if addresses.is_name(host) else connect()


class _RefusingRevoked(grpc.aio.ServerInterceptor):
    """Refuses each call of a revoked certificate, and ends those that it has open."""

    def __init__(self, tls: Credentials) -> None:
        self._gate = tls.gate

    async def intercept_service(
        self,
        continuation: Callable[[grpc.HandlerCallDetails], Awaitable[Any]],
        handler_call_details: grpc.HandlerCallDetails,
    ) -> Any:
        if (handler := await continuation(handler_call_details)) is None:
            return None
        sides = (handler.request_streaming, handler.response_streaming)
        kind = "_".join("stream" if streams else "unary" for streams in sides)
        return getattr(grpc, f"{kind}_rpc_method_handler")(
            self._admitting(getattr(handler, kind)),
            handler.request_deserializer,
            handler.response_serializer,
        )

    def _admitting(self, method: Callable[..., Any]) -> Callable[..., Any]:
        async def admitted(request: object, context: grpc.aio.ServicerContext[Any, Any]) -> object:
            shown = next(iter(context.auth_context()["x509_pem_cert"]))
            async with status_errors(context), self._gate.admitting(shown):
                if inspect.isawaitable(answer := method(request, context)):
                    return await answer
                async with aclosing(answer):
                    async for message in answer:
                        await context.write(message)
            return None

        return admitted


def server(
    address: str, tls: Credentials | None, *, insecure: bool = False
) -> tuple[grpc.aio.Server, str]:
    """Return a server, not yet started, and the address that it holds. Port 0 picks a free one."""
    addresses.require_protected(address, tls=tls is not None, insecure=insecure)
    address = addresses.join(*addresses.split(address))
    interceptors = [_RefusingRevoked(tls)] if tls else []
    made = grpc.aio.server(options=_SERVER_OPTIONS, interceptors=interceptors)
    try:
        if tls is None:
            port = made.add_insecure_port(address)
        else:
            credentials = grpc.ssl_server_credentials(
                [(tls.key.read_bytes(), tls.cert.read_bytes())],
                tls.ca.read_bytes(),
                require_client_auth=True,
            )
            port = made.add_secure_port(address, credentials)
    except RuntimeError:
        causes = "the port is taken or the address is not this machine's"
        raise InputError(f"cannot listen on {address}: {causes}") from None
    return made, addresses.join(addresses.split(address)[0], port)


@asynccontextmanager
async def serving(made: grpc.aio.Server) -> AsyncIterator[None]:
    await made.start()
    try:
        yield
    finally:
        await made.stop(grace=0.1)


@asynccontextmanager
async def status_errors(context: grpc.aio.ServicerContext[Any, Any]) -> AsyncIterator[None]:
    """On a server: end the call with the status that stands for an error of ours."""
    try:
        yield
    except NotFoundError as error:
        await context.abort(grpc.StatusCode.NOT_FOUND, str(error))
    except InputError as error:
        await context.abort(grpc.StatusCode.INVALID_ARGUMENT, str(error))
    except ServiceError as error:
        await context.abort(grpc.StatusCode[error.code], str(error))


@contextmanager
def plain_errors(service: str) -> Iterator[None]:
    """On a client: turn a status back into an error of ours."""
    try:
        yield
    except grpc.aio.AioRpcError as error:
        code, details = error.code(), error.details() or ""
        if code == grpc.StatusCode.NOT_FOUND:
            raise NotFoundError(details) from None
        if code == grpc.StatusCode.INVALID_ARGUMENT:
            raise InputError(details) from None
        if code in (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED):
            details = f"{service} is not available: {details}"
        raise ServiceError(code.name, details) from None


def caller(context: grpc.aio.ServicerContext[Any, Any]) -> Identity | None:
    """Return who is calling, or None on a server without TLS, where everyone is trusted."""
    facts = context.auth_context()
    if b"ssl" not in facts.get("transport_security_type", ()):
        return None
    return Identity.parse(next(iter(facts.get("x509_common_name", ())), b"").decode())


async def require_caller(context: grpc.aio.ServicerContext[Any, Any], *allowed: Identity) -> None:
    """End the call unless one of `allowed` made it. One without a token admits its whole role."""
    who = caller(context)
    if who is not None and who not in allowed and Identity(who.role) not in allowed:
        wanted = " or ".join(identity.common_name for identity in allowed)
        await context.abort(
            grpc.StatusCode.PERMISSION_DENIED,
            f"this call is for {wanted}, and the certificate is of {who.common_name}",
        )


def node_metadata(node: str) -> tuple[tuple[str, bytes]]:
    """Names the calling node. The key is binary because names are not limited to ASCII."""
    return (("node-bin", node.encode()),)


async def calling_node(context: grpc.aio.ServicerContext[Any, Any]) -> str:
    """Return the node in `node_metadata`, and end the call if the certificate is another's."""
    name = dict(context.invocation_metadata() or ()).get("node-bin")
    if not name or not isinstance(name, bytes):
        await context.abort(
            grpc.StatusCode.INVALID_ARGUMENT, "the metadata key node-bin is missing"
        )
    node = name.decode(errors="replace")
    await require_caller(context, Identity.of("node", node))
    return node
