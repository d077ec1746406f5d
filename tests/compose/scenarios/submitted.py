"""Further runs on a study's containers, queued with `flea submit`, while a patient's file grows."""

import json

import pytest

from flea_lab.simulate import write_patients
from tests.compose.engine import OWNER, inspect, keep_private, project

SETTINGS = ("--generations", "6", "--migration-interval", "3", "--population", "24")
TWO = ["sim-1", "sim-2"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("study") / "patients"


@pytest.fixture(scope="module")
def stack(folder, image):
    stack = project(folder.parent / "compose.yaml", image)
    yield stack
    stack.remove()


def starts(stack):
    return {container: inspect(container)["State"]["StartedAt"] for container in stack.containers()}


def assert_as_a_local_run(flea, folder, stack, run, *settings):
    stack.flea("wait", "/state", run)
    done = flea("run", folder, "--out", folder.parent / run, *settings)
    assert done.returncode == 0, done.stderr
    assert (
        stack.read("master", f"/state/runs/{run}/matrix.csv")
        == (folder.parent / run / "matrix.csv").read_text()
    )


def test_the_first_run_ends(flea, folder, stack):
    for file in write_patients(folder, [1, 2], days=14):
        keep_private(file)
    done = flea("compose", folder, "--out", stack.file, *OWNER, *SETTINGS)
    assert done.returncode == 0, done.stderr
    stack("up", "--build", "-d")
    stack.wait("the matrix", lambda: stack.has_full_matrix(TWO))


def test_a_run_of_another_task_needs_no_restart(flea, folder, stack):
    matrix, before, settings = stack.matrix(), starts(stack), (*SETTINGS, "--task", "postmeal")
    assert_as_a_local_run(flea, folder, stack, stack.flea("submit", "/state", *settings), *settings)
    assert stack.matrix() == matrix and starts(stack) == before


def test_a_file_that_grew_reaches_the_next_run(flea, folder, stack, tmp_path):
    (longer,) = write_patients(tmp_path, [1], days=21)
    (folder / longer.name).write_bytes(longer.read_bytes())
    run = stack.flea("submit", "/state", *SETTINGS)
    assert_as_a_local_run(flea, folder, stack, run, *SETTINGS)
    assert stack.matrix(f"/state/runs/{run}") != stack.matrix()


def test_a_run_queued_while_all_is_down_starts_at_the_next_up(stack):
    stack("down")
    stack(
        "run",
        "--rm",
        "-T",
        "--no-deps",
        "init",
        "flea",
        "submit",
        "/state",
        "--from",
        "first",
        "--name",
        "later",
    )
    stack("up", "-d")
    stack.flea("wait", "/state", "later")
    assert stack.has_full_matrix(TWO, "/state/runs/later")
    assert [run["state"] for run in json.loads(stack.flea("runs", "/state", "--json"))] == ["done"] * 4
