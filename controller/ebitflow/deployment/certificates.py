"""A certificate authority, and a certificate for each part of a network."""

import datetime
import ipaddress
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from ebitflow_api.errors import InputError
from ebitflow_api.identity import Identity
from ebitflow_api.v1 import telemetry

AUTHORITY_DAYS, CERTIFICATE_DAYS = 3650, 730

_Key = ec.EllipticCurvePrivateKey
_PEM = serialization.Encoding.PEM
_SERVERS = ("controller", "testbed", "broker", "node")


def _write_key(path: Path, key: _Key) -> None:
    text = key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(text)


def _unsigned(
    common_name: str, key: _Key, days: int, *, is_authority: bool
) -> x509.CertificateBuilder:
    now = datetime.datetime.now(datetime.UTC)
    usage = x509.KeyUsage(
        True, False, False, False, False, is_authority, is_authority, False, False
    )
    return (
        x509.CertificateBuilder()
        .subject_name(x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)]))
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        # A day's grace for clocks that differ.
        .not_valid_before(now - datetime.timedelta(days=1))
        .not_valid_after(now + datetime.timedelta(days=days))
        .add_extension(x509.BasicConstraints(is_authority, 0 if is_authority else None), True)
        .add_extension(usage, True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
    )


def _authority(folder: Path) -> tuple[x509.Certificate, _Key]:
    certificate_file, key_file = folder / "ca.pem", folder / "ca-key.pem"
    if not certificate_file.exists() and not key_file.exists():
        new = ec.generate_private_key(ec.SECP256R1())
        name = f"ebitflow authority {os.urandom(4).hex()}"
        builder = _unsigned(name, new, AUTHORITY_DAYS, is_authority=True)
        builder = builder.issuer_name(x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)]))
        _write_key(key_file, new)
        certificate_file.write_bytes(builder.sign(new, hashes.SHA256()).public_bytes(_PEM))
    try:
        certificate = x509.load_pem_x509_certificate(certificate_file.read_bytes())
        key = serialization.load_pem_private_key(key_file.read_bytes(), None)
    except (ValueError, TypeError):
        raise InputError(f"{folder}: ca.pem or ca-key.pem cannot be read") from None
    if not isinstance(key, _Key) or key.public_key() != certificate.public_key():
        raise InputError(f"{key_file}: this is not the key of ca.pem")
    return certificate, key


def _host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        if not host.isascii() or not host.replace("-", "").replace(".", "").isalnum():
            raise InputError(f"{host!r} is no host name or IP address") from None
        return x509.DNSName(host)


def issue(
    folder: Path, identities: Iterable[Identity], hosts: Sequence[str] = ()
) -> list[Identity]:
    """Give each identity a folder of its own, and return those that were new.

    Nothing is overwritten. `hosts` are the names under which MQTT clients reach the broker and
    browsers the controller; gRPC needs none.
    """
    names = [_host_name(host) for host in dict.fromkeys(("localhost", "127.0.0.1", *hosts))]
    folder.mkdir(parents=True, exist_ok=True)
    authority, signing_key = _authority(folder)
    issued = []
    for identity in identities:
        home = folder / identity.common_name
        if home.exists():
            continue
        key = ec.generate_private_key(ec.SECP256R1())
        uses = [ExtendedKeyUsageOID.CLIENT_AUTH]
        uses += [ExtendedKeyUsageOID.SERVER_AUTH] * (identity.role in _SERVERS)
        known_as = [
            x509.DNSName(identity.server_name),
            *names * (identity.role in ("broker", "controller")),
        ]
        certificate = (
            _unsigned(identity.common_name, key, CERTIFICATE_DAYS, is_authority=False)
            .issuer_name(authority.subject)
            .add_extension(x509.ExtendedKeyUsage(uses), False)
            .add_extension(x509.SubjectAlternativeName(known_as), False)
            .add_extension(
                x509.AuthorityKeyIdentifier.from_issuer_public_key(signing_key.public_key()), False
            )
            .sign(signing_key, hashes.SHA256())
        )
        home.mkdir()
        _write_key(home / "key.pem", key)
        (home / "cert.pem").write_bytes(certificate.public_bytes(_PEM))
        (home / "ca.pem").write_bytes(authority.public_bytes(_PEM))
        issued.append(identity)
    return issued


def secure_network(
    folder: Path, nodes: Sequence[str], users: Iterable[Identity] = (), hosts: Sequence[str] = ()
) -> list[Identity]:
    """Issue all that a network needs, and write the access rules into the broker's folder."""
    services = map(Identity, ("controller", "testbed", "broker", "monitor"))
    agents = [Identity.of("node", node) for node in nodes]
    issued = issue(folder, [*services, *agents, Identity.of("operator", "admin"), *users], hosts)
    rules = [
        f"user controller\ntopic read {telemetry.NODES}/#\ntopic read {telemetry.AUDIT_TOPIC}",
        f"user testbed\ntopic write {telemetry.AUDIT_TOPIC}",
        *(
            f"user {agent.common_name}\ntopic write {telemetry.report_topic(node)}\n"
            f"topic write {telemetry.status_topic(node)}"
            for agent, node in zip(agents, nodes, strict=True)
        ),
    ]
    (folder / "broker" / "acl").write_text("\n\n".join(rules) + "\n")
    return issued
