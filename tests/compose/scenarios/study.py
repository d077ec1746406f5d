"""A file that `flea compose` writes for real patients."""

import pytest

from flea_lab.simulate import write_patients
from tests.compose.engine import ENGINE, OWNER, call, keep_private, project

SETTINGS = ("--generations", "60", "--migration-interval", "3", "--population", "24")
BOB = "Bob $HOME ${X} \"é\" #1, 'b'.csv"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Private files with awkward names, which belong to somebody else than the image's user."""
    folder = tmp_path_factory.mktemp("study") / "our $patients"
    for file, name in zip(write_patients(folder, [1, 2], days=14), ["Ann.A.csv", BOB], strict=True):
        keep_private(file.rename(folder / name))
    return folder


@pytest.fixture(scope="module")
def stack(folder, image):
    stack = project(folder.parent / "compose.yaml", image)
    yield stack
    stack.remove()


def write(flea, folder, stack):
    done = flea("compose", folder, "--out", stack.file, *OWNER, *SETTINGS)
    assert done.returncode == 0, done.stderr


def test_a_master_killed_mid_run_gives_the_matrix_of_a_local_run(flea, folder, stack):
    write(flea, folder, stack)
    stack("up", "--build", "-d")
    master = stack.container("master")
    stack.wait("a round", lambda: "round 1/" in stack.log(), pause_s=0.05)
    call(ENGINE, "kill", master)
    call(ENGINE, "start", master)
    stack.wait("the matrix", stack.matrix)
    assert "resuming in round" in stack.log()
    local = folder.parent / "local"
    assert flea("run", folder, "--out", local, *SETTINGS).returncode == 0
    assert stack.read("master", "/state/matrix.csv") == (local / "matrix.csv").read_text()


def test_a_worker_sees_its_own_file_alone(stack):
    service = "worker-bob_home_x_e_1_b"
    assert stack.files_in(service, "/data") == [f"/data/our $patients/{BOB}"]
    refusal = stack.inside(service, "touch", f"/data/our $patients/{BOB}", check=False)
    assert "Read-only file system" in refusal.stderr


def test_writing_the_file_again_adds_a_patient(flea, folder, stack):
    keep_private(*write_patients(folder, [3], days=14))
    write(flea, folder, stack)
    stack("up", "-d")
    stack.wait("a third patient", lambda: stack.has_full_matrix(["Ann.A", "Bob_HOME_X_e_1_b", "sim-3"]))


def test_a_backup_restores_the_master(stack):
    matrix = stack.matrix()
    stack("stop")
    in_volume = ("run", "--rm", "-T", "--no-deps", "init")
    backup = stack(*in_volume, "sh", "-c", "tar -c *", binary=True)
    stack("down")
    call(ENGINE, "volume", "rm", f"{stack.name}_master")
    stack(*in_volume, "tar", "-x", input=backup.stdout, binary=True)
    stack("up", "-d")
    stack.wait("the workers", lambda: {node["state"] for node in stack.status()["nodes"]} == {"connected"})
    assert stack.matrix() == matrix


def test_a_worker_outside_compose_joins(flea, stack, tmp_path):
    (data,) = write_patients(tmp_path, [4], days=14)
    token = stack.flea("invite", "/state", "dora")
    done = flea("worker", data, "--home", tmp_path / "home", "--join", token, "--exit-when-done")
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "home" / "global.json").exists()
    stack.wait("dora's row and column", lambda: stack.has_full_matrix(["Ann.A", "dora"]))
