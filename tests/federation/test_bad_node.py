"""A real master and workers, one of which has a faulty sensor that its own check lets through."""

import json

import numpy as np

from benchmarks.bad_nodes.faults import with_values
from flea.settings.configuration import resolve
from flea_lab.federate import federate
from flea_master.results.files import load_results
from flea_worker.readers import read_record
from flea_worker.readers.tables.tidy import write_tidy
from tests.federation.rig import TINY


def test_it_is_named_everywhere_changes_no_other_model_and_can_be_discarded(make_rig, patients, flea):
    rig = make_rig(resolve(**TINY))
    record = read_record(patients[2])
    times_s = record.glucose_mg_dl.times_s
    noisy_wave = 150 + 50 * np.sin(times_s / 1150) + np.random.default_rng(0).normal(0, 6, len(times_s))
    with (spoilt := rig.folder / "bad.csv").open("w", newline="") as stream:
        write_tidy(with_values(record, "glucose_mg_dl", noisy_wave.round()), stream)
    options = ("--workers", 3, "--exit-when-done")
    master = rig.master(*options)
    workers = [
        rig.worker(path.stem, path, "--join", rig.token(path.stem), "--exit-when-done")
        for path in (*patients[:2], spoilt)
    ]
    master.hear("set aside bad from round 1")
    master.crash()
    for process in (rig.master(*options), *workers):
        process.finish()

    home = rig.home.path
    results, alone = load_results(home), federate([read_record(path) for path in patients[:2]], rig.settings)
    assert {name: results.models[name].text for name in alone.models} == {
        n: m.text for n, m in alone.models.items()
    }
    assert results.chosen == alone.chosen
    assert all(rig.matrix()["bad"].values())
    assert "Set aside bad from round 1" in flea("status", home).stdout
    assert json.loads(flea("status", home, "--json").stdout)["set_aside"]["bad"]["round"] == 1
    assert "Set aside bad from round 1" in (home / "report.html").read_text()

    assert flea("revoke", home, "bad", "--discard").returncode == 0
    for name in ("master.log", "results.json", "report.html", "federation.sqlite"):
        assert results.set_aside["bad"].reason[:20].encode() not in (home / name).read_bytes()
