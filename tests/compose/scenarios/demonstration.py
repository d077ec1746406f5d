"""docker-compose.yml, with its six simulated patients."""

import io
import os
import tarfile
import urllib.request

import pytest

from flea_lab.simulate import write_patients
from tests.compose.engine import ENGINE, SMALL_VARIABLES, call, inspect, is_healthy, logs, project
from tests.release.versions import CHECKOUT

SIX = [f"sim-{number}" for number in range(1, 7)]
RESULTS = ("matrix.csv", "results.json", "report.html", "master.log", "models")


def unpacked(done):
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        return {member.name: archive.extractfile(member).read() for member in archive if member.isfile()}


@pytest.fixture(scope="module")
def stack(image):
    settings = {} if os.environ.get("COMPOSE_FULL") == "1" else SMALL_VARIABLES
    stack = project(CHECKOUT / "docker-compose.yml", image, **settings)
    yield stack
    stack.remove()


def test_up_builds_and_starts(stack):
    stack("up", "--build", "-d")
    stack.wait("the first round", lambda: "round 1/" in stack.log())


def test_runs_to_the_matrix(stack):
    stack.wait("the matrix", lambda: stack.has_full_matrix(SIX), 1800)
    assert all(0.3 < float(cell) <= 1 for name in SIX for cell in stack.matrix()[name].values())
    assert stack.status()["simulated"]
    for name in SIX:
        log = logs(stack.container(f"worker-{name}"))
        assert "enrolled" in log and "Compiling" not in log and "Traceback" not in log, log


def test_containers_are_confined_and_healthy(stack):
    assert len(stack.containers()) == 14
    for details in map(inspect, stack.containers()):
        assert details["HostConfig"]["ReadonlyRootfs"]
        assert details["Config"]["User"] == "10001:10001"
    for service in ("master", *(f"worker-{name}" for name in SIX)):
        lines = stack.read(service, "/proc/1/status").splitlines()
        process = {line.split(":")[0]: line.split()[1:] for line in lines}
        assert set(process["Uid"]) == {"10001"}
        assert int(process["CapBnd"][0], 16) == 0 and process["NoNewPrivs"] == ["1"]
        stack.wait(f"{service}'s health", lambda service=service: is_healthy(stack.container(service)), 120)


def test_a_worker_has_only_its_own_data_token_and_key(stack):
    assert stack.files_in("master", "/data") == stack.files_in("master", "/token") == []
    secrets_seen = set()
    for name in SIX:
        service = f"worker-{name}"
        assert stack.files_in(service, "/data") == [f"/data/{name}.csv"]
        assert f'"name": "{name}"' in stack.read(service, "/state/identity.json")
        secrets_seen.add(stack.read(service, "/token/token"))
    assert len(secrets_seen) == 6
    assert not any("authority" in file for file in stack.files_in(service, "/state"))
    for path in (f"/data/{name}.csv", "/token/token", "/data/new", "/opt/new"):
        assert "Read-only file system" in stack.inside(service, "touch", path, check=False).stderr
    assert stack.inside(service, "stat", "-c", "%a", "/state/identity.json").stdout == "600\n"


def test_a_worker_cannot_reach_another_machine(stack, other_machine):
    dial = ("python", "-c", f"import socket; socket.create_connection({other_machine}, 3)")
    stack.inside("master", *dial)
    refusal = stack.inside("worker-sim-1", *dial, check=False).stderr
    assert "timed out" in refusal or "unreachable" in refusal


def test_the_image_holds_no_secret_and_no_lab_extra(image):
    places = ("/state", "/token", "/data", "/usr/src/flea", "/opt/flea")
    files = call(ENGINE, "run", "--rm", "--network=none", image, "find", *places, "-type", "f").stdout.split()
    assert any(file.endswith(".nbc") for file in files)
    assert not [file for file in files if file.startswith(places[:3]) or file.endswith(".key")]
    assert not [file for file in files if "/.git/" in file or "site-packages/sklearn/" in file]


def test_the_page_and_the_results_can_be_had(stack):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://127.0.0.1:{stack.variables['FLEA_PAGE_PORT']}/", timeout=30) as page:
        assert b"sim-6" in page.read()
    files = unpacked(stack("exec", "-T", "master", "tar", "-c", *RESULTS, binary=True))
    assert {"matrix.csv", "report.html", "models/global.json", "models/personal/sim-6.json"} <= set(files)
    own = stack("exec", "-T", "worker-sim-1", "cat", "report.html")
    assert "sim-1" in own.stdout


def test_a_node_is_added_with_two_commands(stack, tmp_path):
    (data,) = write_patients(tmp_path, [7], days=14)
    data.chmod(0o644)
    started = inspect(stack.container("master"))["State"]["StartedAt"]
    token = stack.flea("invite", "/state", "anna")
    mounts = ("-v", f"{data}:/data/anna.csv:ro", "-v", f"{stack.name}_anna:/state")
    worker = ("flea", "worker", "/data/anna.csv", "--join", token)
    stack("--profile", "manual", "run", "-d", "--name", f"{stack.name}-anna", *mounts, "node", *worker)
    stack.wait("anna's row and column", lambda: stack.has_full_matrix([*SIX, "anna"]))
    assert inspect(stack.container("master"))["State"]["StartedAt"] == started


def test_the_master_restarts_and_its_workers_return(stack):
    matrix = stack.matrix()
    stack("restart", "master")
    stack.wait("the master", lambda: "resuming" in stack.log() and is_healthy(stack.container("master")))
    stack.wait("the workers", lambda: {node["state"] for node in stack.status()["nodes"]} == {"connected"})
    assert stack.matrix() == matrix


def test_a_master_that_dies_comes_back_by_itself(stack):
    starts = stack.log().count("resuming")
    stack.inside("master", "sh", "-c", "kill 1", check=False)
    stack.wait("the master", lambda: stack.log().count("resuming") > starts, 120)


def test_a_revoked_node_exits_with_the_reason(stack):
    stack.flea("revoke", "/state", "anna", "--discard")
    anna = f"{stack.name}-anna"
    stack.wait("anna to exit", lambda: not inspect(anna)["State"]["Running"], 60)
    assert inspect(anna)["State"]["ExitCode"] != 0 and "revoked" in logs(anna)
    stack.wait("anna's row to go", lambda: "anna" not in stack.matrix() and stack.has_full_matrix(SIX))
    call(ENGINE, "rm", anna)


def test_a_second_up_changes_nothing(stack):
    matrix = stack.matrix()
    stack("up", "-d")
    assert stack.matrix() == matrix
    assert inspect(stack.container("init"))["State"]["ExitCode"] == 0


def test_down_then_up_resumes(stack):
    matrix, key = stack.matrix(), stack.read("worker-sim-1", "/state/identity.json")
    stack("down")
    assert not stack.containers()
    stack("up", "-d")
    expected = dict.fromkeys(SIX, "connected") | {"anna": "revoked"}
    stack.wait("the workers", lambda: {n["name"]: n["state"] for n in stack.status()["nodes"]} == expected)
    assert stack.matrix() == matrix and stack.read("worker-sim-1", "/state/identity.json") == key
    assert stack.log().count("round 1/") == 1
