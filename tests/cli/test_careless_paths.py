"""Paths that a careless user gives."""

import os

import pytest

from flea.errors import InputError
from flea.storage.files import write_atomically
from flea_cli.output_file import writing


@pytest.fixture
def record(tmp_path):
    path = tmp_path / "anna.csv"
    path.write_text("time,glucose_mg_dl\n2024-03-13T08:00:00,112\n2024-03-13T08:05:00,118\n")
    return path


@pytest.mark.parametrize(
    ("out", "cause"), [(".", "it is a folder"), ("x" * 300, "too long")], ids=["folder", "long"]
)
def test_an_impossible_out_gets_a_message(flea, record, out, cause):
    done = flea("convert", record, "--out", out)
    assert done.returncode == 2
    assert cause in done.stderr
    assert "Traceback" not in done.stderr


def test_a_file_in_place_of_a_folder_is_the_stated_cause(record):
    with pytest.raises(InputError, match="Not a directory"):
        write_atomically(record / "below.csv", "text")


def test_a_pipe_is_written_into_and_not_replaced(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        with writing(pipe) as stream:
            stream.write("text")
        assert reader.read() == b"text"
    assert pipe.is_fifo()
