"""A worker's key and certificate. The key is made here and never leaves."""

from dataclasses import dataclass, replace
from pathlib import Path

from flea.errors import FleaError, InputError
from flea.network import certificates
from flea.network.addresses import split_address
from flea.network.certificates import Credentials, Key, certificate_pem, check_credentials, holder_of
from flea.network.tokens import Token
from flea.storage.files import read_small_text, write_atomically
from flea.storage.homes import damaged, read_document, write_document

IDENTITY_FILE = "identity.json"
JOINING_KEY_FILE = "joining.key"


@dataclass(frozen=True)
class Identity:
    address: str  # the master's, from the token
    credentials: Credentials
    invitation: str  # the fingerprint of the token that was spent on it

    @property
    def name(self) -> str:
        return holder_of(self.credentials.certificate).name


def load_identity(home: Path) -> Identity | None:
    path = home / IDENTITY_FILE
    if not path.exists():
        return None
    values = read_document(path, "identity")
    try:
        credentials = Credentials(
            certificates.load_certificate(values["authority"]),
            certificates.load_certificate(values["certificate"]),
            certificates.load_key(values["key"]),
        )
        check_credentials(credentials)
        split_address(values["address"])
        return Identity(values["address"], credentials, values["invitation"])
    except (ValueError, KeyError, TypeError, AttributeError):
        raise damaged(path) from None


def save_identity(home: Path, identity: Identity) -> None:
    """One file, so that the key and its certificate are replaced together."""
    values = {
        "name": identity.name,
        "address": identity.address,
        "invitation": identity.invitation,
        "authority": certificate_pem(identity.credentials.authority).decode(),
        "certificate": certificate_pem(identity.credentials.certificate).decode(),
        "key": certificates.key_pem(identity.credentials.key).decode(),
    }
    write_document(home / IDENTITY_FILE, "identity", values, private=True)


def needs_joining(home: Path, identity: Identity | None, token: Token) -> bool:
    """False for the token that this home has spent already."""
    if identity is None:
        return True
    if identity.credentials.authority != token.credentials.authority:
        raise InputError(
            f"{home} belongs to another federation than the token's. Use a new folder as --home."
        )
    if identity.name != token.holder.name:
        raise InputError(
            f"{home} belongs to {identity.name}, and the token to {token.holder.name}. "
            "Give each worker a --home of its own."
        )
    return identity.invitation != token.holder.fingerprint


def joining_key(home: Path) -> Key:
    """Stored before it is used: if the master's reply is lost, only the same key can ask again."""
    path = home / JOINING_KEY_FILE
    if not path.exists():
        write_atomically(path, certificates.key_pem(certificates.new_key()), private=True)
    try:
        return certificates.load_key(read_small_text(path, "key", 4096))
    except ValueError:
        raise damaged(path) from None


def certified(identity: Identity, key: Key, pem: bytes) -> Identity:
    """The identity with a certificate that the master sent, if it is for this name and key."""
    try:
        credentials = Credentials(identity.credentials.authority, certificates.load_certificate(pem), key)
        holder = check_credentials(credentials)
        if (holder.name, holder.kind) == (identity.name, "worker"):
            return replace(identity, credentials=credentials)
    except ValueError:
        pass
    raise FleaError("The master sent a certificate that is not this worker's. Tell the operator.")
