"""Network addresses written as host:port."""

import ipaddress

from ebitflow_api.errors import InputError

CONTROLLER = "127.0.0.1:7411"
BROKER = "127.0.0.1:1883"
TESTBED = "127.0.0.1:7413"


def split(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not host or not port.isdecimal() or int(port) > 65535:
        raise InputError(f"{address!r} is not an address; write host:port, such as 127.0.0.1:7411")
    return host.strip("[]"), int(port)


def join(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def require_protected(address: str, *, tls: bool, insecure: bool) -> None:
    """Refuse plain text beyond loopback, unless the operator asked for it."""
    if not (is_loopback(split(address)[0]) or tls or insecure):
        raise InputError(
            f"{address} is not a loopback address and TLS is off; give --tls, or --insecure"
        )
