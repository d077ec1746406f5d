"""The compose files in real containers. Start this with tests/compose/run.

The tests of a class are the chapters of one story, and run in order.
"""

import io
import os
import secrets
import tarfile
import urllib.request
from pathlib import Path

import pytest

from flea_lab.simulate import write_patients
from tests.compose.engine import ENGINE, Project, call, free_ports, inspect, is_healthy, logs

CHECKOUT = Path(__file__).resolve().parents[2]
SIX = [f"sim-{number}" for number in range(1, 7)]
SMALL = {"FLEA_GENERATIONS": "12", "FLEA_MIGRATION_INTERVAL": "4", "FLEA_POPULATION": "24"}
RESULTS = ("matrix.csv", "results.json", "report.html", "master.log", "models")


@pytest.fixture(scope="module")
def image():
    name = f"flea-test-{secrets.token_hex(4)}"
    yield name
    # Podman's store is the script's own, and keeps the layers for COMPOSE_KEEP.
    call(ENGINE, *(["rmi", name] if ENGINE == "docker" else ["untag", name]), check=False)


def project(file, image, **variables):
    port, page_port = map(str, free_ports(2))
    variables |= {"FLEA_IMAGE": image, "FLEA_PORT": port, "FLEA_PAGE_PORT": page_port}
    return Project(file, f"flea{secrets.token_hex(4)}", variables)


def files_in(stack, service, folder):
    return sorted(stack.inside(service, "find", folder, "-type", "f").stdout.splitlines())


def unpacked(done):
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        return {member.name: archive.extractfile(member).read() for member in archive if member.isfile()}


class TestDemonstration:
    @pytest.fixture(scope="class")
    @staticmethod
    def stack(image):
        settings = {} if os.environ.get("COMPOSE_FULL") == "1" else SMALL
        stack = project(CHECKOUT / "docker-compose.yml", image, **settings)
        yield stack
        stack.remove()

    def test_up_builds_and_starts(self, stack):
        stack("up", "--build", "-d")
        stack.wait("the first round", lambda: "round 1/" in stack.log())

    def test_runs_to_the_matrix(self, stack):
        stack.wait("the matrix", lambda: stack.has_full_matrix(SIX), 1800)
        assert all(0.3 < float(cell) <= 1 for name in SIX for cell in stack.matrix()[name].values())
        assert stack.status()["simulated"]
        for name in SIX:
            log = logs(stack.container(f"worker-{name}"))
            assert "enrolled" in log and "Compiling" not in log and "Traceback" not in log, log

    def test_containers_are_confined_and_healthy(self, stack):
        assert len(stack.containers()) == 14
        for details in map(inspect, stack.containers()):
            assert details["HostConfig"]["ReadonlyRootfs"]
            assert details["Config"]["User"] == "10001:10001"
        for service in ("master", *(f"worker-{name}" for name in SIX)):
            lines = stack.read(service, "/proc/1/status").splitlines()
            process = {line.split(":")[0]: line.split()[1:] for line in lines}
            assert set(process["Uid"]) == {"10001"}
            assert int(process["CapBnd"][0], 16) == 0 and process["NoNewPrivs"] == ["1"]
            stack.wait(
                f"{service}'s health", lambda service=service: is_healthy(stack.container(service)), 120
            )

    def test_a_worker_has_only_its_own_data_token_and_key(self, stack):
        assert files_in(stack, "master", "/data") == files_in(stack, "master", "/token") == []
        secrets_seen = set()
        for name in SIX:
            service = f"worker-{name}"
            assert files_in(stack, service, "/data") == [f"/data/{name}.csv"]
            assert f'"name": "{name}"' in stack.read(service, "/state/identity.json")
            secrets_seen.add(stack.read(service, "/token/token"))
        assert len(secrets_seen) == 6
        assert not any("authority" in file for file in files_in(stack, service, "/state"))
        for path in (f"/data/{name}.csv", "/token/token", "/data/new", "/opt/new"):
            assert "Read-only file system" in stack.inside(service, "touch", path, check=False).stderr
        assert stack.inside(service, "stat", "-c", "%a", "/state/identity.json").stdout == "600\n"
        routes = stack.read(service, "/proc/net/route").splitlines()[1:]
        assert routes and "00000000" not in [route.split()[1] for route in routes]

    def test_the_image_holds_no_secret_and_no_lab_extra(self, image):
        places = ("/state", "/token", "/data", "/usr/src/flea", "/opt/flea")
        files = call(
            ENGINE, "run", "--rm", "--network=none", image, "find", *places, "-type", "f"
        ).stdout.split()
        assert any(file.endswith(".nbc") for file in files)
        assert not [file for file in files if file.startswith(places[:3]) or file.endswith(".key")]
        assert not [file for file in files if "/.git/" in file or "site-packages/sklearn/" in file]

    def test_the_page_and_the_results_can_be_had(self, stack):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://127.0.0.1:{stack.variables['FLEA_PAGE_PORT']}/", timeout=30) as page:
            assert b"sim-6" in page.read()
        files = unpacked(stack("exec", "-T", "master", "tar", "-c", *RESULTS, binary=True))
        assert {"matrix.csv", "report.html", "models/global.json", "models/personal/sim-6.json"} <= set(files)
        own = stack("exec", "-T", "worker-sim-1", "cat", "report.html")
        assert "sim-1" in own.stdout

    def test_a_node_is_added_with_two_commands(self, stack, tmp_path):
        (data,) = write_patients(tmp_path, [7], days=14)
        data.chmod(0o644)
        started = inspect(stack.container("master"))["State"]["StartedAt"]
        token = stack("exec", "-T", "master", "flea", "invite", "/state", "anna").stdout.strip()
        mounts = ("-v", f"{data}:/data/anna.csv:ro", "-v", f"{stack.name}_anna:/state")
        worker = ("flea", "worker", "/data/anna.csv", "--join", token)
        stack("--profile", "manual", "run", "-d", "--name", f"{stack.name}-anna", *mounts, "node", *worker)
        stack.wait("anna's row and column", lambda: stack.has_full_matrix([*SIX, "anna"]))
        assert inspect(stack.container("master"))["State"]["StartedAt"] == started

    def test_the_master_restarts_and_its_workers_return(self, stack):
        matrix = stack.matrix()
        stack("restart", "master")
        stack.wait("the master", lambda: "resuming" in stack.log() and is_healthy(stack.container("master")))
        stack.wait(
            "the workers", lambda: {node["state"] for node in stack.status()["nodes"]} == {"connected"}
        )
        assert stack.matrix() == matrix

    def test_a_master_that_dies_comes_back_by_itself(self, stack):
        starts = stack.log().count("resuming")
        stack.inside("master", "sh", "-c", "kill 1", check=False)
        stack.wait("the master", lambda: stack.log().count("resuming") > starts, 120)

    def test_a_revoked_node_exits_with_the_reason(self, stack):
        stack("exec", "-T", "master", "flea", "revoke", "/state", "anna", "--discard")
        anna = f"{stack.name}-anna"
        stack.wait("anna to exit", lambda: not inspect(anna)["State"]["Running"], 60)
        assert inspect(anna)["State"]["ExitCode"] != 0 and "revoked" in logs(anna)
        stack.wait("anna's row to go", lambda: "anna" not in stack.matrix() and stack.has_full_matrix(SIX))
        call(ENGINE, "rm", anna)

    def test_a_second_up_changes_nothing(self, stack):
        matrix = stack.matrix()
        stack("up", "-d")
        assert stack.matrix() == matrix
        assert inspect(stack.container("init"))["State"]["ExitCode"] == 0

    def test_down_then_up_resumes(self, stack):
        matrix, key = stack.matrix(), stack.read("worker-sim-1", "/state/identity.json")
        stack("down")
        assert not stack.containers()
        stack("up", "-d")
        expected = dict.fromkeys(SIX, "connected") | {"anna": "revoked"}
        stack.wait(
            "the workers", lambda: {n["name"]: n["state"] for n in stack.status()["nodes"]} == expected
        )
        assert stack.matrix() == matrix and stack.read("worker-sim-1", "/state/identity.json") == key
        assert stack.log().count("round 1/") == 1


class TestRealPatients:
    SETTINGS = ("--generations", "60", "--migration-interval", "3", "--population", "24")
    BOB = "Bob $HOME ${X} \"é\" #1, 'b'.csv"

    @pytest.fixture(scope="class")
    @staticmethod
    def folder(tmp_path_factory):
        """Private files with awkward names, which belong to somebody else than the image's user."""
        folder = tmp_path_factory.mktemp("study") / "our $patients"
        for file, name in zip(
            write_patients(folder, [1, 2], days=14), ["Ann.A.csv", TestRealPatients.BOB], strict=True
        ):
            keep_private(file.rename(folder / name))
        return folder

    @pytest.fixture(scope="class")
    @staticmethod
    def stack(folder, image):
        stack = project(folder.parent / "compose.yaml", image)
        yield stack
        stack.remove()

    def write(self, flea, folder, stack):
        user = ("--user", "1234:1234") if os.getuid() == 0 else ()
        done = flea("compose", folder, "--out", stack.file, *user, *self.SETTINGS)
        assert done.returncode == 0, done.stderr

    def test_a_master_killed_mid_run_gives_the_matrix_of_a_local_run(self, flea, folder, stack):
        self.write(flea, folder, stack)
        stack("up", "--build", "-d")
        master = stack.container("master")
        stack.wait("a round", lambda: "round 1/" in stack.log())
        call(ENGINE, "kill", master)
        call(ENGINE, "start", master)
        stack.wait("the matrix", stack.matrix)
        assert "resuming in round" in stack.log()
        local = folder.parent / "local"
        assert flea("run", folder, "--out", local, *self.SETTINGS).returncode == 0
        assert stack.read("master", "/state/matrix.csv") == (local / "matrix.csv").read_text()

    def test_a_worker_sees_its_own_file_alone(self, stack):
        service = "worker-bob_home_x_e_1_b"
        assert files_in(stack, service, "/data") == [f"/data/our $patients/{self.BOB}"]
        refusal = stack.inside(service, "touch", f"/data/our $patients/{self.BOB}", check=False)
        assert "Read-only file system" in refusal.stderr

    def test_writing_the_file_again_adds_a_patient(self, flea, folder, stack):
        keep_private(*write_patients(folder, [3], days=14))
        self.write(flea, folder, stack)
        stack("up", "-d")
        stack.wait("a third patient", lambda: stack.has_full_matrix(["Ann.A", "Bob_HOME_X_e_1_b", "sim-3"]))

    def test_a_backup_restores_the_master(self, stack):
        matrix = stack.matrix()
        stack("stop")
        in_volume = ("run", "--rm", "-T", "--no-deps", "init")
        backup = stack(*in_volume, "sh", "-c", "tar -c *", binary=True)
        stack("down")
        call(ENGINE, "volume", "rm", f"{stack.name}_master")
        stack(*in_volume, "tar", "-x", input=backup.stdout, binary=True)
        stack("up", "-d")
        stack.wait(
            "the workers", lambda: {node["state"] for node in stack.status()["nodes"]} == {"connected"}
        )
        assert stack.matrix() == matrix

    def test_a_worker_outside_compose_joins(self, flea, stack, tmp_path):
        (data,) = write_patients(tmp_path, [4], days=14)
        token = stack("exec", "-T", "master", "flea", "invite", "/state", "dora").stdout.strip()
        done = flea("worker", data, "--home", tmp_path / "home", "--join", token, "--exit-when-done")
        assert done.returncode == 0, done.stderr
        assert (tmp_path / "home" / "global.json").exists()
        stack.wait("dora's row and column", lambda: stack.has_full_matrix(["Ann.A", "dora"]))


def keep_private(file):
    file.chmod(0o600)
    if os.getuid() == 0:
        os.chown(file, 1234, 1234)
