import base64
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from flea.network.proxies import DIRECT, PROXY_VARIABLES, explain_failure, route_to

MASTER = "flea.example.org:7470"
PROXY = {"HTTPS_PROXY": "http://proxy:3128"}


def test_the_first_variable_that_is_set_decides():
    variables = {name: f"http://proxy:{port}" for port, name in enumerate(PROXY_VARIABLES, 1)}
    for port, name in enumerate(("grpc_proxy", "https_proxy", "http_proxy"), 1):
        assert route_to(MASTER, variables).proxy == f"proxy:{port}"
        del variables[name]
    assert route_to(MASTER, variables).variable == "GRPC_PROXY"
    assert route_to(MASTER, {"HTTP_PROXY": "http://proxy:1"}).proxy == "proxy:1"
    assert route_to(MASTER, {"grpc_proxy": "", **PROXY}) == route_to(MASTER, {}) == DIRECT


@pytest.mark.parametrize(
    ("value", "proxy"),
    [
        ("proxy:3128", "proxy:3128"),
        (" HTTP://Proxy:3128/\r", "proxy:3128"),
        ("http://proxy", "proxy:80"),
        ("http://[::1]:3128", "[::1]:3128"),
        ("http://[::1]", "[::1]:80"),
        ("socks5://proxy:1080", None),
        ("https://proxy:3128", None),
        ("http://proxy:99999", None),
        ("http://proxy/auto.pac", None),
    ],
)
def test_a_proxy_is_read_as_people_write_it(value, proxy):
    route = route_to(MASTER, {"HTTPS_PROXY": value})
    assert route.proxy == proxy
    assert ("HTTPS_PROXY was not used" in explain_failure(route, "timed out")) == (proxy is None)


@pytest.mark.parametrize(
    ("address", "listed", "direct"),
    [
        *((MASTER, entry, True) for entry in ("*", "a, FLEA.example.org", ".example.org", "*.example.org")),
        *((MASTER, entry, True) for entry in ("a example.org", "example.org:7470", "example.org.")),
        *((MASTER, entry, False) for entry in ("", "a, ,", "ample.org", "example.org:80", "192.0.2.0/24")),
        ("192.0.2.7:7470", "192.0.2.1/24", True),
        ("192.0.2.7:7470", "192.0.2.7:7470", True),
        ("192.0.2.7:7470", "192.0.2.70,::1", False),
        ("[2001:db8::7]:7470", "2001:db8::/32", True),
        ("[2001:db8::7]:7470", "[2001:db8::7]:7470", True),
        *((f"{host}:7470", "", True) for host in ("localhost", "127.0.0.2", "[::1]")),
    ],
)
@pytest.mark.parametrize("variable", ["NO_PROXY", "no_proxy", "no_grpc_proxy"])
def test_listed_hosts_and_loopback_are_reached_directly(variable, address, listed, direct):
    assert (route_to(address, {**PROXY, variable: listed}) == DIRECT) == direct


@given(st.text("@:/#? é\\", max_size=6), st.sampled_from(["", "http://", "socks5://"]))
def test_a_password_reaches_the_header_and_no_message(awkward, scheme):
    route = route_to(MASTER, {"HTTPS_PROXY": f"{scheme}anna:sec{awkward}ret%25@proxy:3128"})
    if scheme != "socks5://":
        assert base64.b64decode(route.authorization.split()[1]).decode() == f"anna:sec{awkward}ret%"
    for reason in ("timed out", *(f"HTTP proxy returned response code {code}" for code in (403, 407, 502))):
        assert not {"anna", "sec", "Basic"} & set(
            re.findall(r"\w+", explain_failure(route, reason) + repr(route))
        )
