"""Reads a device's certificate request (PKCS #10). Nothing but its public key leaves this file."""

import base64
import re
from collections.abc import Iterable
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import PublicKeyAlgorithmOID

from ebitflow.deployment.authority import PublicKey
from ebitflow.reading import fields
from ebitflow.reading.text import as_text, read_bytes
from ebitflow_api.errors import InputError
from ebitflow_api.service.identity import Identity

_MIN_RSA_BITS = 2048
_CURVES = (ec.SECP256R1, ec.SECP384R1, ec.SECP521R1)
_DER_STARTS = (b"\x30\x81", b"\x30\x82")
_LABEL = re.compile(r"-----BEGIN ([A-Z0-9 ]{1,40})-----")
_REQUEST = re.compile(r"-----BEGIN (?:NEW )?CERTIFICATE REQUEST-----([^-]*)")


def _as_der(path: Path) -> bytes:
    """Raises ValueError if the file has no request."""
    data = read_bytes(path)
    if data.startswith(_DER_STARTS):
        return data
    try:
        text = as_text(data, path).content
    except InputError:
        raise ValueError from None
    requests = _REQUEST.findall(text)
    if len(requests) > 1:
        raise InputError(f"{path}: there are {len(requests)} requests; give each its own file")
    if not requests and (label := _LABEL.search(text)):
        raise InputError(f"{path}: this is marked {label[1]}, and not CERTIFICATE REQUEST")
    # Some devices print the base64 without the lines around it.
    encoded = requests[0] if requests else text
    return base64.b64decode("".join(encoded.split()), validate=True)


def _read_key(path: Path) -> PublicKey:
    """From PEM, DER or bare base64. The signature shows that the device has the private key."""
    wanted = f"RSA of {_MIN_RSA_BITS} bits or more, or ECDSA on P-256, P-384 or P-521"
    unfit = InputError(f"{path}: the key must be {wanted}")
    try:
        request = x509.load_der_x509_csr(_as_der(path))
        key, is_signed = request.public_key(), request.is_signature_valid
    except InputError:
        raise
    except UnsupportedAlgorithm:
        raise unfit from None
    except (ValueError, x509.InvalidVersion):
        raise InputError(f"{path}: not a whole certificate request in PEM or DER form") from None
    if isinstance(key, rsa.RSAPublicKey):
        # A key for PSS alone would not match the plain RSA key in its certificate.
        kind = request.public_key_algorithm_oid  # type: ignore[attr-defined]
        if key.key_size < _MIN_RSA_BITS or kind != PublicKeyAlgorithmOID.RSAES_PKCS1_v1_5:
            raise unfit
    elif not isinstance(key, ec.EllipticCurvePublicKey) or not isinstance(key.curve, _CURVES):
        raise unfit
    if not is_signed:
        raise InputError(
            f"{path}: the signature is wrong, or its hash is too old; make a request with SHA-256"
        )
    return key


def read_requests(options: Iterable[str]) -> dict[Identity, PublicKey]:
    """Each option is NAME=FILE, and stands for the SAE of that name."""
    keys: dict[Identity, PublicKey] = {}
    for option in options:
        name, _, file = option.partition("=")
        if not name or not file:
            raise InputError(f"--csr is {option!r}; write NAME=FILE, which issues sae.NAME")
        sae, key = Identity.of("sae", fields.name(name, "--csr")), _read_key(Path(file))
        if sae in keys or key in keys.values():
            raise InputError(f"--csr {name}: give each name once, and each its own key")
        keys[sae] = key
    return keys
