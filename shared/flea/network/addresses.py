"""Where a master can be reached."""

import ipaddress
import re

from flea.errors import InputError

DEFAULT_PORT = 7470
_HOST_NAME = re.compile(r"[A-Za-z0-9_]([A-Za-z0-9_.-]{0,251}[A-Za-z0-9_])?")


def check_host(host: str) -> str:
    """A host name or an IP address, without brackets."""
    try:
        return str(ipaddress.ip_address(host.removeprefix("[").removesuffix("]")))
    except ValueError:
        if _HOST_NAME.fullmatch(host):
            return host.lower()
    raise InputError(f"{host[:80]!r} is no host. Give a name or an IP address, with no scheme and no port.")


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def split_address(address: str) -> tuple[str, int]:
    parts = re.fullmatch(r"(\[[^]]+\]|[^:/]+):([0-9]{1,5})", address.strip())
    if not parts or not 0 < int(parts[2]) < 2**16:
        raise InputError(f"{address[:80]!r} is no address. Write HOST:PORT, as in localhost:{DEFAULT_PORT}.")
    return check_host(parts[1]), int(parts[2])


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
