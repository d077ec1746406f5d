"""Start these with tests/compose/run. A scenario's tests are the chapters of one story, and run in order."""

import os
import secrets
import subprocess
import sys

import pytest

from tests.compose.engine import ENGINE, call
from tests.release.conftest import release

__all__ = ["release"]

OWN_ENGINE = "COMPOSE_OWN_ENGINE" in os.environ  # and so a network namespace of our own


@pytest.fixture(scope="module")
def image():
    name = f"flea-test-{secrets.token_hex(4)}"
    yield name
    if not OWN_ENGINE:  # whose store keeps the layers for the next run
        call(ENGINE, "rmi", name, check=False)


@pytest.fixture
def other_machine():
    """The address of a server in a second network namespace, on a cable to the engine's."""
    if not OWN_ENGINE:
        pytest.skip("it would change this machine's network")
    script = "import socket, sys; s = socket.create_server(('', 80)); print(flush=True); sys.stdin.read()"
    command = ["unshare", "--net", sys.executable, "-c", script]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server:
        server.stdout.readline()
        call("ip", "link", "add", "near", "type", "veth", "peer", "name", "far", "netns", server.pid)
        call("ip", "-batch", "-", input="address add 192.0.2.1/24 dev near\nlink set near up\n")
        far = "address add 192.0.2.2/24 dev far\nlink set far up\nroute add default via 192.0.2.1\n"
        call("nsenter", "--net", "--target", server.pid, "ip", "-batch", "-", input=far)
        yield ("192.0.2.2", 80)
