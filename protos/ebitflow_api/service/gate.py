"""Keeps revoked certificates out, and notes when the others end.

Every gRPC call, HTTP request and MQTT connection with TLS passes the gate of its folder.
"""

import asyncio
import functools
import re
import threading
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import structlog
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from ebitflow_api.errors import InputError, ServiceError

_FILE_PERIOD_S = 0.5
_LIST = re.compile(rb"-----BEGIN X509 CRL-----.*?-----END X509 CRL-----", re.DOTALL)

_log = structlog.get_logger()


@dataclass(frozen=True)
class Certificate:
    common_name: str
    serial: int
    end_time_s: float


@functools.lru_cache(maxsize=4096)
def read_certificate(data: bytes) -> Certificate:
    """From PEM or DER."""
    is_pem = not data.startswith(b"\x30\x82")
    read = (x509.load_pem_x509_certificate if is_pem else x509.load_der_x509_certificate)(data)
    names = read.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
    name = str(names[0].value) if names else ""
    return Certificate(name, read.serial_number, read.not_valid_after_utc.timestamp())


def read_lists(pem: bytes, authorities: bytes) -> list[x509.CertificateRevocationList]:
    """Raises InputError unless there is a list, and one of the authorities signed each."""
    keys = [authority.public_key() for authority in x509.load_pem_x509_certificates(authorities)]
    try:
        lists = [x509.load_pem_x509_crl(block) for block in _LIST.findall(pem)]
    except ValueError:
        lists = []
    if not lists:
        raise InputError("this is no revocation list in PEM form")
    for listed in lists:
        if not any(listed.is_signature_valid(key) for key in keys):  # type: ignore[arg-type]
            raise InputError("the revocation list is not signed by this network's authority")
    return lists


class Gate:
    """What was once revoked stays so, whichever older list turns up later.

    async with tls.gate.admitting(certificate):
        ...  # ends with ServiceError as soon as the certificate is revoked
    """

    def __init__(self, authorities: bytes, cert: Path, crl: Path) -> None:
        self._file, self._authorities = crl, authorities
        self._file_content: bytes | str | None = None
        self._lists: dict[frozenset[int], bytes] = {}
        self._revoked: frozenset[int] = frozenset()
        self._admitted: dict[asyncio.Timeout, int] = {}
        self._watchers: set[asyncio.Event] = set()
        own = read_certificate(cert.read_bytes())
        self._seen = {own.common_name: own, "authority": read_certificate(self._authorities)}
        # The MQTT client shakes hands on a thread of its own.
        self._seen_lock = threading.Lock()
        self._read_file()

    @property
    def lists(self) -> bytes:
        """Those in force, as PEM."""
        return b"".join(self._lists.values())

    def end_times_s(self) -> dict[str, float]:
        """By identity: of ours, the authority's and the last that each peer showed."""
        with self._seen_lock:
            seen = dict(self._seen)
        return {name: c.end_time_s for name, c in seen.items() if c.serial not in self._revoked}

    def add(self, pem: bytes) -> None:
        """Put lists in force. Raises InputError for any but the authority's."""
        before = self._revoked
        for listed in read_lists(pem, self._authorities):
            serials = frozenset(entry.serial_number for entry in listed)
            if not serials <= self._revoked:
                self._revoked |= serials
                self._lists = {old: text for old, text in self._lists.items() if old - serials}
                self._lists[serials] = listed.public_bytes(Encoding.PEM)
        if self._revoked == before:
            return
        _log.info("revoked certificates are refused", count=len(self._revoked))
        for deadline, serial in self._admitted.items():
            if serial in self._revoked and not deadline.expired():
                deadline.reschedule(0)
        for changed in self._watchers:
            changed.set()

    def check(self, shown: bytes) -> Certificate:
        """Raises ServiceError if this certificate, which TLS has verified, is revoked."""
        certificate = read_certificate(shown)
        if certificate.serial in self._revoked:
            raise _refusal(certificate)
        with self._seen_lock:
            self._seen[certificate.common_name] = certificate
        return certificate

    @asynccontextmanager
    async def admitting(self, shown: bytes) -> AsyncIterator[None]:
        certificate, deadline = self.check(shown), asyncio.timeout(None)
        try:
            async with deadline:
                self._admitted[deadline] = certificate.serial
                yield
        except TimeoutError:
            if not deadline.expired():
                raise
        finally:
            self._admitted.pop(deadline, None)
        # Also if the block took its cancellation for a normal end.
        if deadline.expired():
            raise _refusal(certificate)

    async def watch(self) -> AsyncGenerator[bytes, None]:
        """Yield the lists in force, now and after each change."""
        self._watchers.add(changed := asyncio.Event())
        try:
            while True:
                changed.clear()
                yield self.lists
                await changed.wait()
        finally:
            self._watchers.remove(changed)

    def _read_file(self) -> None:
        """Raises InputError, once for each content that is of no use."""
        content: bytes | str
        try:
            content = self._file.read_bytes()
        except FileNotFoundError:
            return
        except OSError as error:
            content = str(error.strerror)
        if content == self._file_content:
            return
        self._file_content = content
        try:
            if isinstance(content, str):
                raise InputError(content)
            self.add(content)
        except InputError as error:
            raise InputError(f"{self._file}: {error}") from None

    async def follow_file(self) -> NoReturn:
        while True:
            await asyncio.sleep(_FILE_PERIOD_S)
            try:
                self._read_file()
            except InputError as error:
                _log.warning("the last revocation list stays", cause=str(error))


def _refusal(certificate: Certificate) -> ServiceError:
    message = f"the certificate of {certificate.common_name} is revoked; ask for a new one"
    return ServiceError("UNAUTHENTICATED", message)


_shared_gate = functools.cache(Gate)


def gate_of(ca: Path, cert: Path, crl: Path) -> Gate:
    """All that a process does with one folder shares a gate, so a list need arrive only once."""
    return _shared_gate(ca.read_bytes(), cert.absolute(), crl.absolute())
