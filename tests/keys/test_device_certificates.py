"""Certificates for devices that make their own keys, or know only RSA and TLS 1.2."""

import base64
import shutil
import ssl
import subprocess

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, ExtensionOID

from ebitflow import InputError
from ebitflow.deployment.authority import PEM, read_certificate, write_key
from ebitflow.deployment.certificates import folder_in_force, issue, renew, revoke
from ebitflow.deployment.signing_requests import read_requests
from ebitflow_api.service.identity import Credentials, Identity
from key_services import key_services
from running import ebitflow

DER = serialization.Encoding.DER
DEVICE = Identity.of("sae", "extra")
SERVICES = [Identity.of(role, node) for role in ("keys", "sae") for node in "AC"]
needs_openssl = pytest.mark.skipif(not shutil.which("openssl"), reason="openssl is not installed")


def new_key():
    return ec.generate_private_key(ec.SECP256R1())


def request_of(key):
    """It asks for all that it must not get."""
    return (
        x509.CertificateSigningRequestBuilder(x509.Name.from_rfc4514_string("CN=operator.admin"))
        .add_extension(x509.BasicConstraints(True, None), True)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), False)
        .add_extension(x509.SubjectAlternativeName([x509.DNSName("controller.ebitflow")]), False)
        .add_extension(x509.OCSPNoCheck(), False)
        .sign(key, None if isinstance(key, ed25519.Ed25519PrivateKey) else hashes.SHA256())
    )


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "device.csr").write_bytes(content)
        return read_requests([f"extra={tmp_path / 'device.csr'}"])

    return read


def test_a_request_gives_its_key_and_chooses_nothing_else(tmp_path):
    key, certs = new_key(), tmp_path / "certs"
    (tmp_path / "device.csr").write_bytes(request_of(key).public_bytes(PEM))
    (tmp_path / "net.yaml").write_text("links: [{a: A, b: C, rate_hz: 100}]")
    options = ["--keys", "A", "--csr", "A=device.csr", "--rsa"]
    done = ebitflow("certs", "net.yaml", "certs", *options, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert {file.name for file in (certs / "sae.A").iterdir()} == {"ca.pem", "cert.pem", "crl.pem"}
    signed, authority = (read_certificate(certs / "sae.A" / f) for f in ("cert.pem", "ca.pem"))
    signed.verify_directly_issued_by(authority)
    assert isinstance(authority.public_key(), rsa.RSAPublicKey)
    assert (signed.subject.rfc4514_string(), signed.public_key()) == ("CN=sae.A", key.public_key())
    has = {extension.oid: extension.value for extension in signed.extensions}
    assert not has[ExtensionOID.BASIC_CONSTRAINTS].ca and ExtensionOID.OCSP_NO_CHECK not in has
    assert not has[ExtensionOID.KEY_USAGE].key_cert_sign
    assert list(has[ExtensionOID.EXTENDED_KEY_USAGE]) == [ExtendedKeyUsageOID.CLIENT_AUTH]
    [name] = has[ExtensionOID.SUBJECT_ALTERNATIVE_NAME]
    assert name.value.endswith(".sae.ebitflow")


async def test_a_device_fetches_keys_with_its_own_key_until_it_is_revoked(tmp_path, read):
    key, certs = rsa.generate_private_key(65537, 2048), tmp_path / "certs"
    issue(certs, SERVICES, own_keys=read(request_of(key).public_bytes(PEM)))
    device = shutil.copytree(certs / "sae.extra", tmp_path / "device")
    write_key(device / "key.pem", key)
    assert certs / "sae.extra" in renew(certs)
    async with key_services(certs) as services:
        await services.filled()
        keys = await services.enc("A", "sae.extra")
        assert await services.dec("C", "sae.A", keys, device) == (200, {"keys": keys})
        assert (await services.call("C", "/metrics", who=device))[0] == 401
        shutil.rmtree(certs / "sae.extra")
        Credentials(certs / "keys.C").gate.add(revoke(certs, "sae.extra"))
        status, answer = await services.call("C", "sae.A/status", who=device)
        assert status == 401 and "sae.extra is revoked" in answer["message"]


def test_a_key_is_signed_for_one_identity_and_never_after_it_is_revoked(tmp_path):
    first, second = new_key().public_key(), new_key().public_key()
    other = Identity.of("sae", "other")

    def refused(cause, identity, key):
        before = (tmp_path / "issued.pem").read_bytes()
        with pytest.raises(InputError, match=cause):
            issue(tmp_path, [Identity("monitor")], own_keys={identity: key})
        assert (tmp_path / "issued.pem").read_bytes() == before

    issue(tmp_path, [DEVICE])
    refused("has another key; first run: ebitflow revoke", DEVICE, first)
    revoke(tmp_path, "sae.extra")
    assert issue(tmp_path, [DEVICE], own_keys={DEVICE: first}) == [DEVICE]
    assert not (tmp_path / "sae.extra/key.pem").exists() and folder_in_force(tmp_path) is None
    assert issue(tmp_path, [DEVICE], own_keys={DEVICE: first}) == issue(tmp_path, [DEVICE]) == []
    refused(r"key is that of sae\.extra", other, first)
    revoke(tmp_path, "sae.extra")
    refused("key is revoked", DEVICE, first)
    refused("key is revoked", other, first)
    assert issue(tmp_path, [], own_keys={DEVICE: second}) == [DEVICE]
    assert read_certificate(tmp_path / "sae.extra/cert.pem").public_key() == second


def test_a_request_is_read_as_devices_and_editors_save_it(read):
    request = request_of(key := new_key())
    pem, der = request.public_bytes(PEM).decode(), request.public_bytes(DER)
    for content in (
        der,
        base64.encodebytes(der),
        pem.replace("\n", "\r\n").encode("utf-8-sig"),
        pem.encode("utf-16"),
        pem.replace("\n", " ").encode(),
        pem.replace("CERTIFICATE", "NEW CERTIFICATE").encode(),
        f"router# show request\n{pem}router#".replace("\n", "\n  ").encode(),
    ):
        assert read(content) == {DEVICE: key.public_key()}


def test_a_bad_request_is_refused_with_its_file_and_cause(read):
    request = request_of(new_key())
    pem, der = request.public_bytes(PEM), request.public_bytes(DER)
    p256 = bytes.fromhex("2a8648ce3d030107")
    unfit = (
        rsa.generate_private_key(65537, 1024),
        ec.generate_private_key(ec.SECP256K1()),
        ed25519.Ed25519PrivateKey.generate(),
    )
    for content, cause in [
        (b"", "not a whole"),
        (b"\0\1\2\3" * 9, "not a whole"),
        ("é".encode(), "not a whole"),
        (pem[:200], "not a whole"),
        (der[:-1], "not a whole"),
        (der.replace(b"\2\1\0", b"\2\1\5", 1), "not a whole"),
        (der[:-1] + bytes([der[-1] ^ 1]), "signature is wrong"),
        (pem + pem, "2 requests"),
        (pem.replace(b"CERTIFICATE REQUEST", b"PRIVATE KEY"), "marked PRIVATE KEY"),
        (der.replace(p256, p256[:-1] + b"\x7f"), "must be RSA of 2048"),
        *((request_of(key).public_bytes(PEM), "must be RSA of 2048") for key in unfit),
    ]:
        with pytest.raises(InputError, match=rf"device\.csr: .*{cause}"):
            read(content)


def test_each_option_needs_a_name_a_file_and_a_key_of_its_own(tmp_path):
    a, b = tmp_path / "a.csr", tmp_path / "b.csr"
    for file in (a, b):
        file.write_bytes(request_of(new_key()).public_bytes(PEM))
    for options, cause in [
        ([str(a)], "write NAME=FILE"),
        ([f"x={tmp_path / 'none'}"], "No such file"),
        ([f"x={a}", f"x={b}"], "each name once"),
        ([f"x={a}", f"y={a}"], "its own key"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_requests(options)
    [identity] = read_requests([f"../operator.admin={a}"])
    assert identity.role == "sae" and "/" not in identity.common_name


@needs_openssl
def test_a_key_for_pss_alone_is_refused(tmp_path, read):
    command = ["openssl", "req", "-new", "-newkey", "rsa-pss", "-nodes", "-subj", "/CN=x"]
    made = subprocess.run([*command, "-keyout", tmp_path / "key"], capture_output=True, check=True)
    with pytest.raises(InputError, match="must be RSA"):
        read(made.stdout)


async def test_with_rsa_a_device_needs_no_ecdsa_and_no_tls_1_3(tmp_path):
    issue(tmp_path, SERVICES[:2], is_rsa=True)
    issue(tmp_path, SERVICES)
    for file in ("ca.pem", "keys.C/cert.pem", "sae.C/cert.pem"):
        assert read_certificate(tmp_path / file).public_key().key_size == 3072
    context = Credentials(tmp_path / "sae.C").context(ssl.Purpose.SERVER_AUTH)
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    context.set_ciphers("ECDHE-RSA-AES128-GCM-SHA256")
    async with key_services(tmp_path) as services:
        await services.filled()
        assert (await services.call("C", "sae.A/enc_keys", ssl=context))[0] == 200
        Credentials(tmp_path / "keys.C").gate.add(revoke(tmp_path, "sae.C"))
        assert (await services.call("C", "sae.A/enc_keys", ssl=context))[0] == 401


def test_rsa_is_refused_under_an_authority_that_signs_with_ecdsa(tmp_path):
    issue(tmp_path, [])
    with pytest.raises(InputError, match="give --rsa a new folder"):
        issue(tmp_path, [DEVICE], is_rsa=True)
    assert not (tmp_path / "sae.extra").exists()
