"""The certificate authority: its key, the record of what it issued, and its revocation list."""

import datetime
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.asymmetric.types import CertificatePublicKeyTypes
from cryptography.x509.oid import NameOID

from ebitflow_api.errors import InputError
from ebitflow_api.service.files import replace_file
from ebitflow_api.service.gate import read_lists

AUTHORITY_DAYS, CERTIFICATE_DAYS = 3650, 730
PEM = serialization.Encoding.PEM

PublicKey = ec.EllipticCurvePublicKey | rsa.RSAPublicKey
_Key = ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey
_RSA_BITS = 3072
_CLOCK_GRACE = datetime.timedelta(days=1)


def new_key(*, is_rsa: bool) -> _Key:
    if is_rsa:
        return rsa.generate_private_key(65537, _RSA_BITS)
    return ec.generate_private_key(ec.SECP256R1())


def write_key(path: Path, key: _Key) -> None:
    text = key.private_bytes(PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    replace_file(path, text, 0o600)


def read_certificate(path: Path) -> x509.Certificate:
    try:
        return x509.load_pem_x509_certificate(path.read_bytes())
    except ValueError:
        raise InputError(f"{path}: not a certificate in PEM form") from None


def holder(certificate: x509.Certificate) -> str:
    names = certificate.subject.get_attributes_for_oid(NameOID.COMMON_NAME)
    return str(names[0].value) if names else ""


def _now() -> datetime.datetime:
    return datetime.datetime.now(datetime.UTC)


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _term(
    subject: x509.Name, issuer: x509.Name, key: CertificatePublicKeyTypes, days: int
) -> x509.CertificateBuilder:
    start, end = _now() - _CLOCK_GRACE, _now() + datetime.timedelta(days=days)
    return x509.CertificateBuilder(issuer, subject, key, x509.random_serial_number(), start, end)


def _with_usage(
    builder: x509.CertificateBuilder, key: PublicKey, *, is_authority: bool
) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(
        True, False, False, False, False, is_authority, is_authority, False, False
    )
    return (
        builder.add_extension(
            x509.BasicConstraints(is_authority, 0 if is_authority else None), True
        )
        .add_extension(usage, True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), False)
    )


class Authority:
    """Lives in the folder of `ebitflow certs`, beside the identities' folders."""

    def __init__(self, folder: Path, *, create: bool = False, is_rsa: bool = False) -> None:
        self.folder = folder
        self._record, self._list = folder / "issued.pem", folder / "crl.pem"
        certificate_file, key_file = folder / "ca.pem", folder / "ca-key.pem"
        if create and not certificate_file.exists() and not key_file.exists():
            new, name = new_key(is_rsa=is_rsa), _name(f"ebitflow authority {os.urandom(4).hex()}")
            term = _term(name, name, new.public_key(), AUTHORITY_DAYS)
            term = _with_usage(term, new.public_key(), is_authority=True)
            own = term.sign(new, hashes.SHA256())
            write_key(key_file, new)
            replace_file(certificate_file, own.public_bytes(PEM))
        self.certificate = read_certificate(certificate_file)
        try:
            key = serialization.load_pem_private_key(key_file.read_bytes(), None)
        except (ValueError, TypeError):
            raise InputError(f"{key_file}: not a key in PEM form") from None
        if not isinstance(key, _Key) or key.public_key() != self.certificate.public_key():
            raise InputError(f"{key_file}: this is not the key of ca.pem")
        self._key, self.is_rsa = key, isinstance(key, rsa.RSAPrivateKey)
        if is_rsa and not self.is_rsa:
            raise InputError(
                f"{certificate_file}: this CA signs with ECDSA, which a device that knows only RSA "
                "cannot check; give --rsa a new folder"
            )
        self._key_id = x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key())
        self._revoked = self._read_revoked()
        self._issued = self._read_record()
        # Earlier releases kept no record, and a folder may be gone when its key must be revoked.
        for home in self.homes():
            self._keep(read_certificate(home / "cert.pem"))

    def homes(self) -> list[Path]:
        """The identities' folders."""
        return sorted(path.parent for path in self.folder.glob("*/cert.pem"))

    def _read_revoked(self) -> dict[int, x509.RevokedCertificate]:
        """From every copy of the list, so that losing one forgives nothing."""
        revoked: dict[int, x509.RevokedCertificate] = {}
        files = [*self.folder.glob("*/crl.pem"), *self.folder.glob(self._list.name)]
        for content, path in {path.read_bytes(): path for path in files}.items():
            try:
                lists = read_lists(content, self.certificate.public_bytes(PEM))
            except InputError as error:
                raise InputError(f"{path}: {error}; delete it to have it written again") from None
            revoked |= {entry.serial_number: entry for listed in lists for entry in listed}
        return revoked

    def _read_record(self) -> dict[int, x509.Certificate]:
        if not self._record.exists():
            return {}
        try:
            issued = x509.load_pem_x509_certificates(self._record.read_bytes())
        except ValueError:
            raise InputError(f"{self._record}: not certificates in PEM form") from None
        return {certificate.serial_number: certificate for certificate in issued}

    def _keep(self, certificate: x509.Certificate) -> x509.Certificate:
        if certificate.serial_number not in self._issued:
            self._issued[certificate.serial_number] = certificate
            with self._record.open("ab") as record:
                record.write(certificate.public_bytes(PEM))
        return certificate

    def sign(
        self,
        common_name: str,
        key: PublicKey,
        uses: Sequence[x509.ObjectIdentifier],
        names: Sequence[x509.GeneralName],
    ) -> x509.Certificate:
        issuer = self.certificate.subject
        term = _term(_name(common_name), issuer, key, CERTIFICATE_DAYS)
        return self._keep(
            _with_usage(term, key, is_authority=False)
            .add_extension(x509.ExtendedKeyUsage(uses), False)
            .add_extension(x509.SubjectAlternativeName(names), False)
            .add_extension(self._key_id, False)
            .sign(self._key, hashes.SHA256())
        )

    def renew(self, old: x509.Certificate) -> x509.Certificate:
        """The same key and names for a new term."""
        builder = _term(old.subject, self.certificate.subject, old.public_key(), CERTIFICATE_DAYS)
        for extension in old.extensions:
            builder = builder.add_extension(extension.value, extension.critical)
        return self._keep(builder.sign(self._key, hashes.SHA256()))

    def is_revoked(self, certificate: x509.Certificate) -> bool:
        return certificate.serial_number in self._revoked

    def in_force(self, certificate: x509.Certificate) -> bool:
        return not self.is_revoked(certificate) and certificate.not_valid_after_utc > _now()

    def issued_for(self, key: PublicKey) -> list[x509.Certificate]:
        return [issued for issued in self._issued.values() if issued.public_key() == key]

    def serials_by_name(self) -> dict[str, list[int]]:
        serials: dict[str, list[int]] = {}
        for serial, certificate in self._issued.items():
            serials.setdefault(holder(certificate), []).append(serial)
        return serials

    def revoke(self, serials: Iterable[int]) -> None:
        for serial in serials:
            self._revoked.setdefault(serial, x509.RevokedCertificateBuilder(serial, _now()).build())

    def publish_list(self) -> bytes:
        """Write the revocation list into every folder where it is missing or old, and return it."""
        content = self._list.read_bytes() if self._list.exists() else b""
        if not content or len(x509.load_pem_x509_crl(content)) != len(self._revoked):
            # OpenSSL refuses everyone once a list is out of date, so it lasts as long as we do.
            builder = x509.CertificateRevocationListBuilder(
                self.certificate.subject,
                _now() - _CLOCK_GRACE,
                self.certificate.not_valid_after_utc,
                revoked_certificates=list(self._revoked.values()),
            )
            content = (
                builder.add_extension(x509.CRLNumber(len(self._revoked) + 1), False)
                .add_extension(self._key_id, False)
                .sign(self._key, hashes.SHA256())
                .public_bytes(PEM)
            )
        for path in (self._list, *(home / "crl.pem" for home in self.homes())):
            if not path.exists() or path.read_bytes() != content:
                replace_file(path, content)
        return content
