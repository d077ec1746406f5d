"""Keys and certificates. A federation has an authority of its own, and trusts no other."""

import hashlib
import ipaddress
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Literal

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

# Workers check the master's certificate for this name, which no patient can have, and not for the address
# they dialled. So a master can move, or stand behind a tunnel, without a new certificate.
MASTER_NAME = "master"
AUTHORITY_LIFE = timedelta(days=20 * 365)
CLOCK_SLACK = timedelta(days=1)

Key = ec.EllipticCurvePrivateKey
Kind = Literal["master", "worker", "invitation"]
CertificateState = Literal["valid", "expiring", "expired"]


@dataclass(frozen=True)
class Holder:
    """Whom a certificate was issued to."""

    name: str
    kind: str
    fingerprint: str  # of the public key
    expires_s: float


@dataclass(frozen=True)
class Credentials:
    """What one side of a connection needs."""

    authority: x509.Certificate
    certificate: x509.Certificate
    key: Key


@dataclass(frozen=True)
class Authority:
    certificate: x509.Certificate
    key: Key

    def issue(
        self,
        name: str,
        kind: Kind,
        public_key: ec.EllipticCurvePublicKey,
        life: timedelta,
        hosts: Sequence[str] = (),
    ) -> x509.Certificate:
        uses = [ExtendedKeyUsageOID.CLIENT_AUTH]
        builder = _draft(_subject(name, kind), self.certificate.subject, public_key, life)
        if kind == "master":
            uses.append(ExtendedKeyUsageOID.SERVER_AUTH)
            names = [_host_name(host) for host in dict.fromkeys([MASTER_NAME, *hosts])]
            builder = builder.add_extension(x509.SubjectAlternativeName(names), critical=False)
        return builder.add_extension(x509.ExtendedKeyUsage(uses), critical=True).sign(
            self.key, hashes.SHA256()
        )


def new_key() -> Key:
    return ec.generate_private_key(ec.SECP256R1())


def new_authority() -> Authority:
    key = new_key()
    subject = _subject(f"FLEA {secrets.token_hex(6)}", "authority")
    usage = x509.KeyUsage(False, False, False, False, False, True, False, False, False)  # signs certificates
    builder = (
        _draft(subject, subject, key.public_key(), AUTHORITY_LIFE)
        .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        .add_extension(usage, critical=True)
    )
    return Authority(builder.sign(key, hashes.SHA256()), key)


def _subject(name: str, kind: str) -> x509.Name:
    return x509.Name(
        [
            x509.NameAttribute(NameOID.ORGANIZATIONAL_UNIT_NAME, kind),
            x509.NameAttribute(NameOID.COMMON_NAME, name),
        ]
    )


def _draft(
    subject: x509.Name, issuer: x509.Name, public_key: ec.EllipticCurvePublicKey, life: timedelta
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    return x509.CertificateBuilder(
        issuer, subject, public_key, x509.random_serial_number(), now - CLOCK_SLACK, now + life
    )


def _host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def public_key_of(signed: x509.Certificate | x509.CertificateSigningRequest) -> ec.EllipticCurvePublicKey:
    key = signed.public_key()
    if not isinstance(key, ec.EllipticCurvePublicKey) or not isinstance(key.curve, ec.SECP256R1):
        raise ValueError("the key is not on the curve P-256")
    return key


def fingerprint(key: ec.EllipticCurvePublicKey) -> str:
    encoded = key.public_bytes(serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo)
    return hashlib.sha256(encoded).hexdigest()


def holder_of(certificate: x509.Certificate) -> Holder:
    """Raises ValueError if the certificate is not one of FLEA's."""
    (name,) = certificate.subject.get_attributes_for_oid(NameOID.COMMON_NAME)
    (kind,) = certificate.subject.get_attributes_for_oid(NameOID.ORGANIZATIONAL_UNIT_NAME)
    expires_s = certificate.not_valid_after_utc.timestamp()
    return Holder(str(name.value), str(kind.value), fingerprint(public_key_of(certificate)), expires_s)


def certificate_state(left_s: float, life_s: float) -> CertificateState:
    """A connected worker renews with two thirds of the life left, so under one third marks one long away."""
    return "expired" if left_s < 0 else "expiring" if left_s < life_s / 3 else "valid"


def check_credentials(credentials: Credentials) -> Holder:
    """Raises ValueError unless the authority issued the certificate, and for this key."""
    try:
        credentials.certificate.verify_directly_issued_by(credentials.authority)
        holder = holder_of(credentials.certificate)
    except (InvalidSignature, TypeError, UnsupportedAlgorithm):
        raise ValueError("the authority did not issue the certificate") from None
    if holder.fingerprint != fingerprint(credentials.key.public_key()):
        raise ValueError("the certificate is for another key")
    return holder


def signing_request(key: Key) -> bytes:
    request = x509.CertificateSigningRequestBuilder().subject_name(x509.Name([])).sign(key, hashes.SHA256())
    return request.public_bytes(serialization.Encoding.PEM)


def requested_key(pem: bytes) -> ec.EllipticCurvePublicKey:
    """The key of a signing request. All else in it is ignored. Raises ValueError."""
    try:
        request = x509.load_pem_x509_csr(pem)
        if request.is_signature_valid:
            return public_key_of(request)
    except (UnsupportedAlgorithm, x509.InvalidVersion):
        pass
    raise ValueError("the request is not signed by its key")


def certificate_pem(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(serialization.Encoding.PEM)


def key_pem(key: Key) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def load_certificate(pem: str | bytes) -> x509.Certificate:
    """Raises ValueError."""
    try:
        return x509.load_pem_x509_certificate(pem.encode() if isinstance(pem, str) else pem)
    except x509.InvalidVersion:
        raise ValueError("the certificate has an unknown version") from None


def load_key(pem: str) -> Key:
    """Raises ValueError."""
    try:
        key = serialization.load_pem_private_key(pem.encode(), password=None)
    except (TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Key):
        raise ValueError("the key is of the wrong kind")
    return key
