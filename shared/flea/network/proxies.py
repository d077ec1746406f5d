"""Which HTTP proxy stands between a worker and its master.

gRPC reads only lower-case variables, drops a proxy whose password holds an @, and does not say which it used.
So the choice is made here, and gRPC is told.
"""

import base64
import ipaddress
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from urllib.parse import unquote_to_bytes

from flea.errors import InputError
from flea.network.addresses import is_loopback, join_address, split_address

# The first that is set decides, even if it is empty. The lower-case ones come in gRPC's order.
PROXY_VARIABLES = ("grpc_proxy", "https_proxy", "http_proxy", "GRPC_PROXY", "HTTPS_PROXY", "HTTP_PROXY")
BYPASS_VARIABLES = ("no_grpc_proxy", "no_proxy", "NO_GRPC_PROXY", "NO_PROXY")
_URL = re.compile(r"(?:(?P<scheme>[\w+.-]+)://)?(?:(?P<login>.*)@)?(?P<place>[^/]*)/?", re.DOTALL)


@dataclass(frozen=True)
class Route:
    """How a worker gets to its master. With no proxy, directly."""

    proxy: str | None = None  # HOST:PORT
    variable: str | None = None  # that names the proxy, or one that cannot be used
    authorization: str | None = field(default=None, repr=False)  # the header's value
    bypass_variable: str = "no_proxy"  # the one that counts


DIRECT = Route()


def route_to(address: str, variables: Mapping[str, str] = os.environ) -> Route:
    host, port = split_address(address)
    variable = next((name for name in PROXY_VARIABLES if name in variables), None)
    if variable is None or not variables[variable].strip() or is_loopback(host):
        return DIRECT
    bypass = next((name for name in BYPASS_VARIABLES if name in variables), DIRECT.bypass_variable)
    if any(_covers(entry, host, port) for entry in variables.get(bypass, "").replace(",", " ").split()):
        return DIRECT
    url = _URL.fullmatch(variables[variable].strip())
    if not url or (url["scheme"] or "http").lower() != "http" or not (proxy := _address(url["place"])):
        return Route(variable=variable)
    authorization = None
    if url["login"]:
        user, _, password = os.fsencode(url["login"]).partition(b":")
        authorization = f"Basic {base64.b64encode(unquote_to_bytes(user + b':' + password)).decode()}"
    return Route(proxy, variable, authorization, bypass)


def explain_failure(route: Route, reason: str) -> str:
    """Adds the proxy's part to gRPC's reason for a failed connection. It never quotes a variable's value."""
    if route.variable is None:
        return reason
    if route.proxy is None:
        return f"{reason}; {route.variable} was not used, since it is not of the form http://HOST:PORT"
    proxy = f"the proxy {route.proxy}, from {route.variable},"
    go_round = f"list the master's host in {route.bypass_variable}"
    answer = re.search(r"proxy returned response code (\d+)", reason)
    if not answer:
        return f"{proxy} gave no connection: {reason}. Check it, or {go_round}"
    if answer[1] == "407" and route.authorization:
        return f"{proxy} refused the user name and password, with HTTP 407. Correct them there"
    if answer[1] == "407":
        return f"{proxy} refused with HTTP 407. Give it a login, as in http://USER:PASSWORD@{route.proxy}"
    if answer[1].startswith("5"):
        return f"{proxy} answered HTTP {answer[1]}. Check that the master runs, or {go_round}"
    return f"{proxy} refused with HTTP {answer[1]}. Have it allow CONNECT to the master's port, or {go_round}"


def _address(place: str) -> str | None:
    try:
        return join_address(*split_address(place if re.search(r":\d+$", place) else f"{place}:80"))
    except InputError:
        return None


def _covers(entry: str, host: str, port: int) -> bool:
    """An entry is *, an address, a CIDR range, or a name with all below it. It may end in :PORT."""
    entry = entry.lower()
    if entry.count(":") == 1 or "]:" in entry:
        entry = entry.removesuffix(f":{port}")
    try:
        return ipaddress.ip_address(host) in ipaddress.ip_network(entry.strip("[]"), strict=False)
    except ValueError:
        return entry == "*" or f".{host}".endswith(f".{entry.lstrip('*.').rstrip('.')}")
