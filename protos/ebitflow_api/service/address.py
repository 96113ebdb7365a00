"""Network addresses written as host:port."""

import errno
import ipaddress
import os
import socket

from ebitflow_api.errors import InputError

CONTROLLER = "127.0.0.1:7411"
BROKER = "127.0.0.1:1883"
TESTBED = "127.0.0.1:7413"


def split(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    is_bare_ipv6 = host.endswith(":") and not host.endswith("::")
    if not host.strip("[]") or is_bare_ipv6 or not port.isdecimal() or int(port) > 65535:
        examples = "127.0.0.1:7411 or [::1]:7411"
        raise InputError(f"{address!r} is not an address; write host:port, such as {examples}")
    return host.strip("[]"), int(port)


def join(host: str, port: int) -> str:
    host = host.strip("[]")
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_name(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return True
    return False


def is_loopback(host: str) -> bool:
    return host == "localhost" if is_name(host) else ipaddress.ip_address(host).is_loopback


def listen(address: str) -> list[socket.socket]:
    """A socket for each of the host's addresses, all on one port. [::] takes IPv4 as well."""
    (host, port), sockets = split(address), []
    failure = OSError()
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise InputError(f"cannot listen on {address}: the host name is unknown") from None
    for family, *_, where in dict.fromkeys(found):
        try:
            sockets.append(
                socket.create_server(
                    (where[0], port, *where[2:]), family=family, dualstack_ipv6=where[0] == "::"
                )
            )
            port = sockets[0].getsockname()[1]
        except OSError as error:
            failure = error
            if error.errno == errno.EADDRINUSE:
                break
    if not sockets or failure.errno == errno.EADDRINUSE:
        for opened in sockets:
            opened.close()
        raise InputError(f"cannot listen on {address}: {os.strerror(failure.errno or 0)}")
    return sockets


def require_protected(address: str, *, tls: bool, insecure: bool) -> None:
    """Refuse plain text beyond loopback, unless the operator asked for it."""
    if not (is_loopback(split(address)[0]) or tls or insecure):
        raise InputError(
            f"{address} is not a loopback address and TLS is off; give --tls, or --insecure"
        )
