"""Who takes part, and what is said before a run starts."""

import csv
import shutil

import pytest

from flea.settings.configuration import resolve
from tests.federation.rig import TINY

OPTIONS = [word for name, value in TINY.items() for word in (f"--{name.replace('_', '-')}", value)]


@pytest.fixture
def flat(patients, tmp_path):
    times = [line.split(",")[0] for line in patients[0].read_text().splitlines()[1:]]
    (tmp_path / "flat.csv").write_text(
        "".join(["time,glucose_mg_dl\n", *(f"{time},120\n" for time in times)])
    )
    return tmp_path / "flat.csv"


def matrix(folder):
    with (folder / "matrix.csv").open() as stream:
        return list(csv.DictReader(stream))


def test_a_constant_record_changes_no_result_here_or_on_a_node(flea, make_rig, patients, flat, tmp_path):
    (tmp_path / "study").mkdir()
    for file in (*patients[:2], flat):
        shutil.copy(file, tmp_path / "study")
    archive = shutil.make_archive(tmp_path / "study", "zip", tmp_path / "study")
    done = flea("run", archive, "--out", tmp_path / "out", *OPTIONS)
    assert done.returncode == 0, done.stderr
    warning, *others = done.stderr.splitlines()[:3]
    assert warning.startswith("Warning: flat cannot be a sensor's record")
    assert all("readings over 7 days; boluses, basal, carbs" in line for line in others)
    assert "flat" not in str(matrix(tmp_path / "out"))
    assert "at this run out: flat (its glucose cannot be" in (tmp_path / "out" / "report.html").read_text()

    rig = make_rig(resolve(**TINY))
    master = rig.master("--workers", 3, "--exit-when-done")

    def start(name, *words, **options):
        rig.worker(name, *words, "--join", rig.token(name), "--exit-when-done", **options)

    start("flat", flat)
    master.hear("its record cannot be a sensor's")
    start("sim-1", archive, "--patient", "sim-1")
    with patients[1].open() as stream:
        start("sim-2", "-", stdin=stream)
    master.finish()
    assert matrix(rig.home.path) == matrix(tmp_path / "out")
