"""A site in a container of its own, written by `flea compose --site`, with its master outside the engine."""

import json
import os

import pytest

from flea.settings.configuration import resolve
from flea_lab.simulate import write_patients
from tests.compose.engine import ENGINE, OWNER, call, inspect, is_healthy, keep_private, logs, project
from tests.federation.rig import Rig

SETTINGS = {"generations": 6, "migration_interval": 3, "population": 24}
FLAGS = [f"--{name.replace('_', '-')}={value}" for name, value in SETTINGS.items()]
ADDRESS = "192.0.2.77"  # of the master, on the loopback of the engine's own network namespace

pytestmark = pytest.mark.skipif(
    "COMPOSE_OWN_ENGINE" not in os.environ, reason="it would change this machine's network"
)


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    call("ip", "address", "add", f"{ADDRESS}/32", "dev", "lo")
    rig = Rig(tmp_path_factory.mktemp("hospital"), resolve(**SETTINGS))
    yield rig
    rig.close()
    call("ip", "address", "delete", f"{ADDRESS}/32", "dev", "lo")


@pytest.fixture(scope="module")
def stack(rig, image):
    stack = project(rig.folder / "compose.yaml", image)
    yield stack
    stack.remove()


def states(stack):
    nodes = json.loads(stack.inside("site", "flea", "status", "/state", "--json").stdout)["nodes"]
    return {name: node["state"] for name, node in nodes.items()}


def assert_as_a_local_run(flea, rig, run):
    done = flea("run", rig.folder / "patients", "--out", rig.folder / f"local-{run}", *FLAGS)
    assert done.returncode == 0, done.stderr
    assert (rig.wait(run) / "matrix.csv").read_text() == (rig.folder / f"local-{run}/matrix.csv").read_text()


def test_a_site_joins_a_master_elsewhere(flea, rig, stack):
    folder, tokens, address = rig.folder / "patients", rig.folder / "tokens", f"{ADDRESS}:{rig.home.port}"
    tokens.write_text(flea("invite", rig.home.path, "sim-1", "sim-2").stdout)
    for file in (*write_patients(folder, [1, 2], days=10), tokens):
        keep_private(file)
    done = flea(
        "compose", folder, "--site", "--join-file", tokens, "--master", address, "--out", stack.file, *OWNER
    )
    assert done.returncode == 0, done.stderr
    rig.master("--listen", address)
    stack("up", "--build", "-d")
    assert_as_a_local_run(flea, rig, "first")
    stack.wait("a healthy site", lambda: is_healthy(stack.container("site")))
    assert stack.read("site", "/state/nodes/sim-1/identity.json") != stack.read(
        "site", "/state/nodes/sim-2/identity.json"
    )


def test_a_new_patient_needs_no_restart(flea, rig, stack):
    started = inspect(stack.container("site"))["State"]["StartedAt"]
    write_patients(rig.folder / "patients", [3], days=10)
    stack.wait("the file to be seen", lambda: states(stack).get("sim-3") == "no token")
    with (rig.folder / "tokens").open("a") as tokens:
        tokens.write(flea("invite", rig.home.path, "sim-3").stdout)
    stack.wait("the new node", lambda: states(stack)["sim-3"] == "connected")
    rig.submit("three")
    assert_as_a_local_run(flea, rig, "three")
    assert inspect(stack.container("site"))["State"]["StartedAt"] == started


def test_it_stops_cleanly_and_its_pool_follows_a_cpu_limit(rig, stack):
    container = stack.container("site")
    stack("stop")
    assert inspect(container)["State"]["ExitCode"] == 0 and "Traceback" not in logs(container)
    call(ENGINE, "update", "--cpu-quota", "100000", "--cpu-period", "100000", container)
    stack("start")
    stack.wait("a pool of one", lambda: "with a pool of 1 process\n" in logs(container))
    rig.submit("limited")
    assert (rig.wait("limited") / "matrix.csv").read_text() == (rig.wait("three") / "matrix.csv").read_text()
