"""`flea revoke --discard`, with the master up and down."""

import json
import re
import shutil
import sqlite3
from contextlib import closing

import pytest

from flea.settings.configuration import resolve
from flea.v1 import federation_pb2 as pb
from flea_master.home import open_home
from flea_master.members.roster import revoke
from flea_master.results.files import load_results
from flea_master.results.log_redaction import without_patient
from tests.federation.rig import TINY, Rig, plain_settings, report, until

GONE = "sim-2"


@pytest.fixture(scope="module")
def finished(patients, tmp_path_factory):
    """A home with a run of three, a warm start from it without the patient, and a run with no exchange."""
    rig = Rig(tmp_path_factory.mktemp("withdrawal"), resolve(**TINY))
    try:
        tokens = {path: rig.token(path.stem) for path in patients}
        rig.submit("warm", source="first", nodes=["sim-1", "sim-3"])
        rig.submit("alone", resolve(**TINY, exchange=False, seed=5))
        master = rig.master("--exit-when-done")
        workers = [rig.worker(p.stem, p, "--join", token, "--exit-when-done") for p, token in tokens.items()]
        for process in (master, *workers):
            process.finish()
    finally:
        rig.close()
    return rig.home.path


def traces(home):
    """Each of the patient's models and scores, in every form that the master writes."""
    found = set()
    for folder in (home, home / "runs/alone"):
        results = json.loads((folder / "results.json").read_text())
        found.add(results["models"][GONE]["equations"][0]["formula"].encode())
        cells = [*results["matrix"][GONE].values(), *(row[GONE] for row in results["matrix"].values())]
        # A rounded error alone has so few digits that it turns up by chance.
        errors = {'"rmse":{rmse},"mae":{mae},'.format(**cell["test"]).encode() for cell in cells}
        assert all(pair in (folder / "results.json").read_bytes() for pair in errors)
        found |= errors
        found |= {f"{GONE} {r['contributions'][GONE]['score']:.4f}".encode() for r in results["rounds"]}
    with closing(sqlite3.connect(home / "federation.sqlite")) as store:
        messages = [row[0] for row in store.execute("SELECT message FROM reports WHERE name = ?", (GONE,))]
    return found | {pb.Report.FromString(m).best.equations[0].SerializeToString() for m in messages}


def holding(home, needles):
    files = (path for path in home.rglob("*") if path.is_file())
    return {path.name for path in files for needle in needles if needle in path.read_bytes()}


@pytest.mark.parametrize("master_runs", [False, True])
def test_nothing_of_a_discarded_patient_is_left(finished, make_rig, flea, master_runs):
    rig = make_rig(plain_settings())
    shutil.rmtree(home := rig.home.path)
    shutil.copytree(finished, home)
    rig.home, needles = open_home(home), traces(home)
    assert {"master.log", "federation.sqlite", "results.json", f"{GONE}.json"} <= holding(home, needles)
    if master_runs:
        rig.master().hear("the results are in")
    done = flea("revoke", home, GONE, "--discard")
    assert done.returncode == 0, done.stderr
    assert holding(home, needles) == set()
    log = (home / "master.log").read_text()
    assert not re.search(f"(matrix:|took .*|from).* {GONE}", log)
    assert len(re.findall(r"round \d/3 took .* sim-1 0\.", log)) == 9
    assert log.endswith(f"of {GONE} were discarded\n") or master_runs

    for run, folder in (("first", home), ("warm", home / "runs/warm")):
        results, page = load_results(folder), (folder / "report.html").read_text()
        assert results.derived == ("merged", "sim-1", "sim-3")
        assert GONE not in page + (folder / "results.json").read_text()
        assert f"Run {run} keeps models that were merged or bred from those of {GONE}: merged," in done.stderr
        assert f"flea submit {home} --from {run} --fresh" in done.stderr
        assert f"flea submit HOME --from {run} --fresh" in page
        assert "withdrawn patient" in (folder / "models/global.json").read_text()
    assert load_results(home / "runs/alone").derived == ()
    assert "Run alone" not in done.stderr

    revoke(rig.home, "sim-1", discard=True)  # as if the command had been killed: the next one finishes it
    assert flea("revoke", home, "sim-3", "--discard").returncode == 0
    assert [path.name for path in home.rglob("*") if path.suffix in (".csv", ".html")] == []
    assert sorted(path.name for path in home.rglob("*.json")) == ["federation.json", "settings.json"]
    assert "every model has been discarded" in flea("runs", home).stdout
    assert "Traceback" not in rig.said()


def test_a_discard_in_mid_round_voids_the_shortlist_and_the_run_goes_on(make_rig, flea):
    grammar = "<e> ::= G(t) + w * dG15 | G(t) + w * dG30"
    rig = make_rig(resolve(generations=2, migration_interval=1, population=8, preset="free", grammar=grammar))
    rig.master()
    a, b = (rig.puppet(name) for name in "ab")

    def weighted(number, weight):
        message = report(number)
        message.best.equations[0].weights.append(weight)
        return message

    for puppet, weight in ((a, 0.5), (b, 0.123456789)):
        puppet.next()
        puppet.send(report=weighted(1, weight))
    assert len(a.next().evolve.shortlist) == 2
    assert flea("revoke", rig.home.path, "b", "--discard").returncode == 0
    assert not holding(rig.home.path, [weighted(1, 0.123456789).best.SerializeToString()])
    late = weighted(2, 0.5)
    late.pool.append(1.0)
    a.send(report=late)
    a.obey()
    until(rig.matrix)
    assert load_results(rig.home.path).derived == ("a",)


def test_the_log_loses_one_patient_and_not_those_with_like_names():
    lines = [
        "T INFO    round 1/2 took 1.0 s; best F1 on validation data: a 0.5000 (size 3, immigrants 0), "
        "a.b 0.6000 (size 3, immigrants 0), b-a 0.7000 (size 3, immigrants 1)\n",
        "T INFO    global model (from a, chosen on validation data): G(t)\n",
        "T INFO    matrix: F1 on test data; a row a model, a column a patient\n",
        "T INFO    matrix: model  a.b  mean\n",
        "T INFO    global model (from a.b, chosen on validation data): G(t)\n",
        "T INFO    matrix: F1 on test data; a row a model, a column a patient\n",
        "T INFO    matrix: model  a.b  a*  mean\n",
        "T INFO    matrix: global  0.1  0.2  0.1\n",
        "T INFO    low warning, global model: caught 3 of 4 lows\n",
        "T INFO    the global model is glucose now, plus:\n",
        "T INFO      trend: 0.5 * dG15\n",
    ]
    first = lines[0].replace("a 0.5000 (size 3, immigrants 0)", "a withdrawn patient")
    assert without_patient("a", lines) == [first, *lines[2:5]]
