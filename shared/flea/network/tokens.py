"""Invitation tokens.

A token holds the master's address, its authority's certificate, and a certificate and key that are good for
nothing but joining. So even a worker's first connection is mutual TLS, and the master needs only one port.
"""

import base64
import re
import struct
import zlib
from dataclasses import dataclass
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding

from flea.errors import InputError
from flea.names import check_name
from flea.network.addresses import split_address
from flea.network.certificates import Credentials, Holder, check_credentials, holder_of
from flea.storage.files import read_small_text

TOKEN_VERSION = 1
MAX_TOKEN_BYTES = 4096
MAX_TOKEN_FILE_BYTES = 4 * 2**20
_MOST_ENTRIES = 4000
_MOST_WRAPPED_LINES = 40
_HEAD = struct.Struct(">32sHH")  # the key, then the lengths of the two certificates


@dataclass(frozen=True)
class Token:
    address: str
    credentials: Credentials

    @property
    def holder(self) -> Holder:
        return holder_of(self.credentials.certificate)


def token_to_text(token: Token) -> str:
    authority = token.credentials.authority.public_bytes(Encoding.DER)
    certificate = token.credentials.certificate.public_bytes(Encoding.DER)
    secret = token.credentials.key.private_numbers().private_value.to_bytes(32)
    body = _HEAD.pack(secret, len(authority), len(certificate)) + authority + certificate
    packed = zlib.compress(body + token.address.encode(), 9)  # which also adds a checksum
    return f"flea{TOKEN_VERSION}_{base64.urlsafe_b64encode(packed).decode().rstrip('=')}"


def token_from_text(text: str) -> Token:
    """Line breaks, spaces and quotes that came with a pasted token make no difference."""
    plain = "".join(text[: 2 * MAX_TOKEN_BYTES].split()).strip("\"'`‘’“”")
    parts = re.fullmatch(r"flea([0-9]{1,4})_([A-Za-z0-9_-]+)", plain)
    if parts and int(parts[1]) > TOKEN_VERSION:
        raise InputError("The token comes from a newer FLEA than this one. Upgrade FLEA.")
    try:
        if parts:
            return _unpack(base64.urlsafe_b64decode(parts[2] + "=="))
    except (ValueError, InputError, struct.error, zlib.error, x509.InvalidVersion):
        pass
    raise InputError(
        "The token is damaged or cut short. Copy the whole line that `flea invite` printed, "
        f"which starts with flea{TOKEN_VERSION}_."
    )


def read_token(path: Path) -> Token:
    return token_from_text(read_small_text(path, "token file", 4 * MAX_TOKEN_BYTES))


def read_tokens(path: Path) -> tuple[list[Token], list[str]]:
    """Those of a file with one a line, and what is wrong with its other lines, which are never quoted."""
    entries: list[tuple[int, list[str]]] = []
    for number, line in enumerate(read_small_text(path, "token file", MAX_TOKEN_FILE_BYTES).splitlines(), 1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        if entries and not re.search(r"flea[0-9]{1,4}_", line) and len(entries[-1][1]) < _MOST_WRAPPED_LINES:
            entries[-1][1].append(line)  # a mail program may have wrapped the token
        else:
            entries.append((number, [line]))
    if len(entries) > _MOST_ENTRIES:
        raise InputError(f"{path} is over the limit of {_MOST_ENTRIES:,} tokens. Check the path.")
    tokens, problems = [], []
    for number, lines in entries:
        for count in range(1, len(lines) + 1):
            try:
                tokens.append(token_from_text("".join(lines[:count])))
            except InputError as error:
                problem = f"{path}, line {number}: {error}"
            else:
                problem = f"{path}: the text after the token of line {number} is no token." * (
                    count < len(lines)
                )
                break
        problems += [problem] * bool(problem)
    return tokens, problems


def _unpack(packed: bytes) -> Token:
    inflater = zlib.decompressobj()
    body = inflater.decompress(packed, MAX_TOKEN_BYTES)
    if not inflater.eof or inflater.unused_data:
        raise ValueError("too short or too long")
    secret, authority_size, certificate_size = _HEAD.unpack_from(body)
    first = _HEAD.size + authority_size
    second = first + certificate_size
    credentials = Credentials(
        x509.load_der_x509_certificate(body[_HEAD.size : first]),
        x509.load_der_x509_certificate(body[first:second]),
        ec.derive_private_key(int.from_bytes(secret), ec.SECP256R1()),
    )
    check_name(check_credentials(credentials).name)
    address = body[second:].decode()
    split_address(address)
    return Token(address, credentials)
