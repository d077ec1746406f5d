"""The authority's and the master's keys and certificates, in HOME/tls."""

from collections.abc import Sequence
from pathlib import Path

from flea.network import certificates
from flea.network.certificates import AUTHORITY_LIFE, MASTER_NAME, Authority, Credentials
from flea.storage.files import read_small_text, write_atomically
from flea.storage.homes import damaged

_MAX_PEM_BYTES = 16 * 1024


def create_keys(home: Path, hosts: Sequence[str]) -> None:
    """The master's key lies beside the authority's, so a shorter life for it would protect nothing."""
    authority, key = certificates.new_authority(), certificates.new_key()
    certificate = authority.issue(MASTER_NAME, "master", key.public_key(), AUTHORITY_LIFE, hosts)
    pairs = {"authority": (authority.certificate, authority.key), MASTER_NAME: (certificate, key)}
    for stem, (public, private) in pairs.items():
        write_atomically(home / "tls" / f"{stem}.key", certificates.key_pem(private), private=True)
        write_atomically(home / "tls" / f"{stem}.crt", certificates.certificate_pem(public))


def read_credentials(home: Path, stem: str = MASTER_NAME) -> Credentials:
    def read(name: str) -> str:
        return read_small_text(home / "tls" / name, "certificate or key", _MAX_PEM_BYTES)

    try:
        credentials = Credentials(
            certificates.load_certificate(read("authority.crt")),
            certificates.load_certificate(read(f"{stem}.crt")),
            certificates.load_key(read(f"{stem}.key")),
        )
        certificates.check_credentials(credentials)
    except ValueError:
        raise damaged(home / "tls") from None
    return credentials


def read_authority(home: Path) -> Authority:
    own = read_credentials(home, "authority")
    return Authority(own.certificate, own.key)
