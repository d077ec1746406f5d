"""Real workers behind a real CONNECT proxy. Every name here is loopback's, or is seen by the proxy alone."""

import base64
import os
import select
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from flea_master.server.health_probe import LISTENING_FILE
from tests.federation.rig import free_port, plain_settings

BEHIND_PROXY = "master.invalid"
# Loopback to the operating system, but a name like any other to FLEA and to gRPC's own resolver.
SHORT_LOOPBACK = "127.1"


class Tunnel(BaseHTTPRequestHandler):
    def do_CONNECT(self):
        self.server.asked.append(self.path)
        login = base64.b64decode(self.headers.get("Proxy-Authorization", "Basic ")[6:]).decode()
        if status := self.server.refusal or (login != self.server.login and 407):
            return self.send_error(status)
        port = int(self.path.rpartition(":")[2])
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)) as master:
            self.send_response(200)
            self.end_headers()
            other = {self.connection: master, master: self.connection}
            while data := (end := select.select(list(other), [], [])[0][0]).recv(2**16):
                other[end].sendall(data)

    def log_message(self, *_):
        pass


@pytest.fixture
def proxy():
    with ThreadingHTTPServer(("127.0.0.1", 0), Tunnel) as server:
        server.asked, server.refusal, server.login = [], None, ""
        server.address = f"127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield server
        server.shutdown()


def only(**variables):
    kept = {k: v for k, v in os.environ.items() if not k.lower().endswith(("_proxy", "_resolver"))}
    return kept | variables


def start_worker(rig, data, name, host, *options, **variables):
    address = rig.home.address.replace("127.0.0.1", host)
    return rig.worker(
        name, data, "--join", rig.token(name), "--master", address, *options, env=only(**variables)
    )


def test_a_run_passes_through_an_upper_case_proxy_with_a_login(make_rig, patients, proxy):
    rig, proxy.login = make_rig(plain_settings()), "anna:p@ss/w:rd"
    rig.master("--workers", "1")
    url = f"http://anna:p%40ss%2Fw:rd@{proxy.address}"
    start_worker(rig, patients[0], "a", BEHIND_PROXY, "--exit-when-done", HTTPS_PROXY=url).finish()
    assert rig.matrix()["a"]["a"]
    assert set(proxy.asked) == {rig.home.address.replace("127.0.0.1", BEHIND_PROXY)}


@pytest.mark.parametrize(
    ("refusal", "words"),
    [
        (403, "refused with HTTP 403"),
        (None, "refused the user name and password"),
        (502, "answered HTTP 502"),
    ],
)
def test_a_refusing_proxy_is_named_without_its_password(make_rig, patients, proxy, refusal, words):
    rig, proxy.refusal = make_rig(plain_settings()), refusal
    worker = start_worker(rig, patients[0], "a", BEHIND_PROXY, HTTP_PROXY=f"anna:hunter2@{proxy.address}")
    worker.hear(f"the proxy {proxy.address}, from HTTP_PROXY, {words}")
    written = [path.read_text() for path in (rig.folder / "a").glob("*.log")]
    assert not any("hunter2" in text for text in (worker.said, *written))


def test_a_proxy_that_is_down_is_named(make_rig, patients):
    address = f"127.0.0.1:{free_port()}"
    worker = start_worker(make_rig(plain_settings()), patients[0], "a", BEHIND_PROXY, https_proxy=address)
    worker.hear(f"the proxy {address}, from https_proxy, gave no connection")


def test_listed_hosts_loopback_and_the_health_check_go_round_it(make_rig, patients, proxy, flea):
    rig, proxy.refusal = make_rig(plain_settings()), 403
    variables = dict.fromkeys(("https_proxy", "HTTPS_PROXY"), f"http://{proxy.address}")
    rig.master()
    listed = start_worker(rig, patients[0], "a", SHORT_LOOPBACK, NO_PROXY=f"x, {SHORT_LOOPBACK}", **variables)
    local = start_worker(rig, patients[1], "b", "localhost", **variables)
    listed.hear("connected to")
    local.hear("connected to")
    # As when the master listens on one of the machine's own addresses.
    (rig.home.path / LISTENING_FILE).write_text(rig.home.address.replace("127.0.0.1", SHORT_LOOPBACK))
    assert flea("status", rig.home.path, "--check", env=only(**variables)).returncode == 0
    assert proxy.asked == []


def test_flea_run_goes_round_it(patients, proxy, flea, tmp_path):
    variables = dict.fromkeys(("grpc_proxy", "HTTPS_PROXY"), f"http://{proxy.address}")
    small = ("--generations=2", "--migration-interval=1", "--population=16")
    done = flea("run", *patients[:2], "--out", tmp_path / "out", *small, env=only(**variables))
    assert done.returncode == 0, done.stderr
    assert proxy.asked == []


@pytest.mark.parametrize("module", ["flea_worker.node.connection", "flea_master.server.health_probe"])
@pytest.mark.parametrize(("variables", "expected"), [({}, "native"), ({"GRPC_DNS_RESOLVER": "ares"}, "ares")])
def test_the_resolver_is_chosen_before_grpc_loads(module, variables, expected):
    script = f"""
import os, sys
def watch(event, about):
    if event == "import" and about[0] == "grpc":
        print(os.getenv("GRPC_DNS_RESOLVER"))
sys.addaudithook(watch)
import {module}
"""
    said = subprocess.check_output([sys.executable, "-c", script], env=only(**variables), text=True)
    assert said.split()[0] == expected
