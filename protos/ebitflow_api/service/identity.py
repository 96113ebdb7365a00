"""Who is at the other end of a connection, and the files that prove it."""

import hashlib
import ssl
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal, Self

from ebitflow_api.errors import InputError
from ebitflow_api.names import token

if TYPE_CHECKING:
    from ebitflow_api.service.gate import Gate

Role = Literal[
    "controller", "testbed", "broker", "node", "client", "operator", "monitor", "keys", "sae"
]


@dataclass(frozen=True)
class Identity:
    """A role, and the token of a name where several have that role."""

    role: str
    token: str = ""

    @classmethod
    def of(cls, role: Role, name: str = "") -> Self:
        return cls(role, token(name) if name else "")

    @classmethod
    def parse(cls, common_name: str) -> Self:
        role, _, rest = common_name.partition(".")
        return cls(role, rest)

    @property
    def common_name(self) -> str:
        """The certificate's subject, which is also the MQTT user name."""
        return f"{self.role}.{self.token}" if self.token else self.role

    @property
    def server_name(self) -> str:
        """The name that callers check, so that a certificate holds at any address.

        It is hashed because host names ignore case and node names do not.
        """
        label = hashlib.sha256(self.token.encode()).hexdigest()[:32] + "." if self.token else ""
        return f"{label}{self.role}.ebitflow"


@dataclass(frozen=True)
class Credentials:
    """A folder with `ca.pem`, `cert.pem`, `key.pem` and perhaps the revocation list `crl.pem`."""

    folder: Path

    def __post_init__(self) -> None:
        for path in (self.ca, self.cert, self.key):
            try:
                is_pem = b"-----BEGIN " in path.read_bytes()
            except OSError as error:
                raise InputError(f"{path}: {error.strerror}") from None
            if not is_pem:
                raise InputError(f"{path}: not a PEM file")
        self.context(ssl.Purpose.SERVER_AUTH)

    def context(self, purpose: ssl.Purpose) -> ssl.SSLContext:
        """For MQTT and HTTPS. The other end must have a certificate of the same authority."""
        try:
            context = ssl.create_default_context(purpose, cafile=self.ca)
            context.load_cert_chain(self.cert, self.key)
        except ssl.SSLError as error:
            raise InputError(
                f"{self.folder}: the certificate or key is unusable: {error}"
            ) from None
        context.verify_mode = ssl.CERT_REQUIRED
        return context

    @property
    def gate(self) -> "Gate":
        """What a service checks its peers against."""
        # Clients, and services without TLS, need not load the X.509 library.
        from ebitflow_api.service.gate import gate_of

        return gate_of(self.ca, self.cert, self.crl)

    @property
    def crl(self) -> Path:
        return self.folder / "crl.pem"

    @property
    def ca(self) -> Path:
        return self.folder / "ca.pem"

    @property
    def cert(self) -> Path:
        return self.folder / "cert.pem"

    @property
    def key(self) -> Path:
        return self.folder / "key.pem"
