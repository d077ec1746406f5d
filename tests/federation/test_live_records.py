"""From a Nightscout stand-in through `flea pull --follow` to `flea watch` and a worker's next run."""

import csv
import io
import json
import os
import subprocess
import sys
from contextlib import closing

import pytest

from flea.settings.configuration import resolve
from flea_lab.simulate import simulate_patient
from flea_master.results.files import load_results
from flea_worker.readers import read_record
from flea_worker.windows import count_windows
from tests.federation.rig import TINY, until
from tests.federation.test_runs import OPTIONS
from tests.release.versions import CHECKOUT
from tests.worker.live.nightscout import TOKEN, Site, now_ms


@pytest.fixture
def start_watch(tmp_path):
    started = []

    def start(*arguments):
        out, errors = tmp_path / "watch.jsonl", tmp_path / "watch.err"
        with out.open("w") as lines, errors.open("w") as notes:
            command = [sys.executable, "-m", "flea_cli", "watch", *arguments]
            started.append(subprocess.Popen(command, stdout=lines, stderr=notes))
        until(lambda: "not a medical device" in errors.read_text(), errors.read_text)
        return (
            started[-1],
            lambda: [json.loads(row) for row in out.read_text().split("\n")[:-1]],
            errors.read_text,
        )

    yield start
    for process in started:
        process.kill()
        process.wait()


def as_cells(lines):
    return [{key: "" if value is None else str(value) for key, value in line.items()} for line in lines]


def test_new_readings_reach_the_mirror_the_watch_and_the_next_run(make_rig, patients, flea, start_watch):
    rig = make_rig(resolve(**TINY))
    home, mirror = rig.home.path, rig.folder / "mirror"
    model = home / "models" / "global.json"
    with closing(Site(private=True)) as site:
        site.add_record(simulate_patient(2, days=9).record, now_ms())
        later, site.entries = site.entries[-300:], site.entries[:-300]
        environment = os.environ | {"FLEA_NIGHTSCOUT_TOKEN": TOKEN}
        pull = rig.start("pull", site.url, "--out", mirror, "--follow", "--interval", 0.3, env=environment)
        pull.hear("Pulled")
        for name, data in (("anna", mirror), ("sim-1", patients[0])):
            rig.worker(name, data, "--join", rig.token(name))
        rig.master()
        assert flea("wait", home, "first").returncode == 0
        before = flea("predict", model, mirror)
        assert "last forecast is stale" in before.stderr
        watch, lines, notes = start_watch(model, mirror)
        until(lambda: "is stale" in notes())
        assert lines() == []

        for batch in (later[:-2], later[-2:-1], later[-1:]):
            count = len(lines())
            site.entries += batch
            until(lambda count=count: len(lines()) > count, notes)
        after = flea("predict", model, mirror)
        rows = list(csv.DictReader(io.StringIO(after.stdout)))[before.stdout.count("\n") - 1 :]
        until(lambda: len(lines()) >= len(rows) and "current again" in notes(), notes)
        assert as_cells(lines()) == rows and "stale" not in after.stderr

        assert flea("submit", home, "--name", "later", *OPTIONS).returncode == 0
        assert flea("wait", home, "later").returncode == 0
        first, grown = load_results(home), load_results(home / "runs" / "later")
        record = read_record(mirror)
        scored = [results.matrix["anna"]["anna"].test.rows for results in (first, grown)]
        assert len(record.glucose_mg_dl) == len(site.entries)
        assert scored[0] < scored[1] == count_windows(record)["test"]
        for process in (pull, watch):
            process.terminate()
        assert TOKEN not in pull.finish() and watch.wait(60) == 0


def test_the_command_waits_for_half_lines_and_says_when_readings_stop(start_watch, tmp_path):
    model = CHECKOUT / "tests/release/v1/forecast-model.json"
    rows = [f"{now_ms() - 300_000 * ago},{150 - ago}\n" for ago in range(30, -1, -1)]
    (path := tmp_path / "p.csv").write_text("time_utc,glucose_mg_dl\n" + "".join(rows[:-1]) + rows[-1][:-2])
    _, lines, notes = start_watch(model, path, "--stale-after", "0.02")
    until(lambda: "Readings have stopped" in notes(), notes)
    assert lines() == []
    with path.open("a") as stream:
        stream.write(rows[-1][-2:])
    (line,) = until(lines, notes)
    assert abs(line["forecast_mg_dl"] - 150) < 30
