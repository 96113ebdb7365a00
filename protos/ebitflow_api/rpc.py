"""Opens gRPC channels and servers. Every connection in ebitflow is made here."""

from typing import Any

import grpc

from ebitflow_api import address as addresses
from ebitflow_api.errors import InputError
from ebitflow_api.identity import Credentials, Identity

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
_SERVER_OPTIONS = [
    *_OPTIONS,
    ("grpc.http2.min_ping_interval_without_data_ms", 1000),
    # Otherwise a second server on the same port would silently take half the calls.
    ("grpc.so_reuseport", 0),
]


def channel(address: str, tls: Credentials | None, server: Identity) -> grpc.aio.Channel:
    """Open a channel. With TLS the other end must prove that it is `server`."""
    target = addresses.join(*addresses.split(address))
    if tls is None:
        return grpc.aio.insecure_channel(target, _CHANNEL_OPTIONS)
    credentials = grpc.ssl_channel_credentials(
        tls.ca.read_bytes(), tls.key.read_bytes(), tls.cert.read_bytes()
    )
    options = [*_CHANNEL_OPTIONS, ("grpc.ssl_target_name_override", server.server_name)]
    return grpc.aio.secure_channel(target, credentials, options)


def server(
    address: str, tls: Credentials | None, *, insecure: bool = False
) -> tuple[grpc.aio.Server, str]:
    """Return a server, not yet started, and the address that it holds. Port 0 picks a free one."""
    addresses.require_protected(address, tls=tls is not None, insecure=insecure)
    made = grpc.aio.server(options=_SERVER_OPTIONS)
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
        if tls is not None:
            causes += f", or the key in {tls.folder} does not fit its certificate"
        raise InputError(f"cannot listen on {address}: {causes}") from None
    return made, addresses.join(addresses.split(address)[0], port)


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
