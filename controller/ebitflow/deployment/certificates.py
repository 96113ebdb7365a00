"""A certificate for each part of a network."""

import ipaddress
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path

from cryptography import x509
from cryptography.x509.oid import ExtendedKeyUsageOID

from ebitflow.deployment.authority import (
    PEM,
    Authority,
    PublicKey,
    holder,
    new_key,
    read_certificate,
    write_key,
)
from ebitflow_api.errors import InputError, unknown
from ebitflow_api.service.files import give_like, replace_file
from ebitflow_api.service.identity import Identity
from ebitflow_api.v1 import telemetry

_WEB_SERVERS = ("broker", "controller", "keys")
"""Their callers check a host name, where gRPC's check the identity."""
_SERVERS = (*_WEB_SERVERS, "testbed", "node")
SERVICE_ROLES = (*_SERVERS, "monitor")
_MET_BY_DEVICES = ("keys", "sae")
"""Under an RSA authority their keys are RSA too. The others stay ECDSA, which is quick to make."""
_LOOPBACK = ("localhost", "127.0.0.1", "::1")


def _host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host.strip("[]")))
    except ValueError:
        if not host.isascii() or not host.replace("-", "").replace(".", "").isalnum():
            raise InputError(f"{host!r} is no host name or IP address") from None
        return x509.DNSName(host)


def _write_identity(
    authority: Authority,
    identity: Identity,
    hosts: Iterable[x509.GeneralName],
    public: PublicKey | None = None,
) -> None:
    """With `public`, the holder has the private key already, and the folder gets none."""
    home, key = authority.folder / identity.common_name, None
    if public is None:
        key = new_key(is_rsa=authority.is_rsa and identity.role in _MET_BY_DEVICES)
        public = key.public_key()
    uses = [ExtendedKeyUsageOID.CLIENT_AUTH]
    uses += [ExtendedKeyUsageOID.SERVER_AUTH] * (identity.role in _SERVERS)
    names = [x509.DNSName(identity.server_name), *(hosts if identity.role in _WEB_SERVERS else ())]
    certificate = authority.sign(identity.common_name, public, uses, list(dict.fromkeys(names)))
    if not home.exists():
        home.mkdir()
        if identity.role in SERVICE_ROLES:
            # They all have one owner, which is not root in a bundle.
            others = (authority.folder / name for name in ("controller", "broker", "monitor"))
            give_like(home, next((o for o in others if o != home and o.exists()), home))
    if key:
        write_key(home / "key.pem", key)
    else:
        (home / "key.pem").unlink(missing_ok=True)
    replace_file(home / "cert.pem", certificate.public_bytes(PEM))
    replace_file(home / "ca.pem", authority.certificate.public_bytes(PEM))


def _needs_signing(authority: Authority, identity: Identity, key: PublicKey) -> bool:
    """A key stands for one identity, so that revoking that identity ends the key."""
    name = identity.common_name
    for earlier in authority.issued_for(key):
        if authority.is_revoked(earlier):
            raise InputError(f"{name}: the request's key is revoked; make a new one on the device")
        if holder(earlier) != name:
            raise InputError(f"{name}: the request's key is that of {holder(earlier)}")
    file = authority.folder / name / "cert.pem"
    if not file.exists() or authority.is_revoked(old := read_certificate(file)):
        return True
    if old.public_key() != key:
        raise InputError(
            f"{name} has another key; first run: ebitflow revoke {authority.folder} {name}"
        )
    return False


def issue(
    folder: Path,
    identities: Iterable[Identity],
    hosts: Sequence[str] = (),
    *,
    own_keys: Mapping[Identity, PublicKey] | None = None,
    is_rsa: bool = False,
) -> list[Identity]:
    """Give each identity a folder of its own, and return those that were new.

    No key is overwritten unless it is revoked. `hosts` are the names under which MQTT and HTTPS
    clients reach their servers; gRPC needs none. `own_keys` are from devices' requests.
    """
    names = [_host_name(host) for host in (*_LOOPBACK, *hosts)]
    folder.mkdir(parents=True, exist_ok=True)
    authority, issued = Authority(folder, create=True, is_rsa=is_rsa), []
    own_keys = own_keys or {}
    to_sign = [who for who, key in own_keys.items() if _needs_signing(authority, who, key)]
    homes = set(authority.homes())
    for identity in dict.fromkeys([*identities, *to_sign]):
        home = folder / identity.common_name
        if identity in to_sign or not home.exists():
            _write_identity(authority, identity, names, own_keys.get(identity))
        elif home in homes and authority.is_revoked(old := read_certificate(home / "cert.pem")):
            known_as = old.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
            _write_identity(authority, identity, [*known_as, *names])
        else:
            continue
        issued.append(identity)
    authority.publish_list()
    return issued


def renew(folder: Path) -> list[Path]:
    """Give each certificate that is not revoked a full term again, and return their folders."""
    authority = Authority(folder)
    renewed = []
    for home in authority.homes():
        if not authority.is_revoked(old := read_certificate(home / "cert.pem")):
            replace_file(home / "cert.pem", authority.renew(old).public_bytes(PEM))
            renewed.append(home)
    return renewed


def revoke(folder: Path, common_name: str) -> bytes:
    """Revoke all that was ever issued to an identity, and return the new revocation list."""
    authority = Authority(folder)
    serials = authority.serials_by_name()
    if common_name not in serials:
        raise unknown("identity", common_name, serials, str(folder))
    authority.revoke(serials[common_name])
    return authority.publish_list()


def folder_in_force(folder: Path) -> Path | None:
    """Of an identity that can still connect, and an operator if there is one."""
    authority = Authority(folder)
    usable = (
        home
        for home in authority.homes()
        if (home / "key.pem").exists() and authority.in_force(read_certificate(home / "cert.pem"))
    )
    return min(usable, key=lambda home: not home.name.startswith("operator."), default=None)


def key_identities(key_nodes: Iterable[str], nodes: Collection[str]) -> list[Identity]:
    """For each node, its key service and the application that it serves by default."""
    identities = []
    for node in key_nodes:
        if node not in nodes:
            raise unknown("node", node, nodes, "--keys")
        identities += [Identity.of("keys", node), Identity.of("sae", node)]
    return identities


def secure_network(
    folder: Path,
    nodes: Sequence[str],
    users: Iterable[Identity] = (),
    hosts: Sequence[str] = (),
    *,
    own_keys: Mapping[Identity, PublicKey] | None = None,
    is_rsa: bool = False,
) -> list[Identity]:
    """Issue all that a network needs, and write the access rules into the broker's folder."""
    services = map(Identity, ("controller", "testbed", "broker", "monitor"))
    agents = [Identity.of("node", node) for node in nodes]
    identities = [*services, *agents, Identity.of("operator", "admin"), *users]
    issued = issue(folder, identities, hosts, own_keys=own_keys, is_rsa=is_rsa)
    rules = [
        f"user controller\ntopic read {telemetry.NODES}/#\ntopic read {telemetry.AUDIT_TOPIC}",
        f"user testbed\ntopic write {telemetry.AUDIT_TOPIC}",
        *(
            f"user {agent.common_name}\ntopic write {telemetry.report_topic(node)}\n"
            f"topic write {telemetry.status_topic(node)}"
            for agent, node in zip(agents, nodes, strict=True)
        ),
    ]
    replace_file(folder / "broker" / "acl", ("\n\n".join(rules) + "\n").encode())
    return issued
