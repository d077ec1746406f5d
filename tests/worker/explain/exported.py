"""Runs exported modules in an interpreter that can import nothing but the standard library."""

import json
import subprocess
import sys

import numpy as np
import pytest

from flea_worker import predict
from flea_worker.explain.python import to_python
from flea_worker.record import SIGNALS

_RUNNER = """
import importlib.util, json, runpy, sys
from datetime import datetime
assert not importlib.util.find_spec("numpy") and not importlib.util.find_spec("flea")
job, answers = json.load(sys.stdin), []
signals = {name: [(datetime.fromisoformat(t), v) for t, v in pairs] for name, pairs in job["signals"].items()}
for path in job["modules"]:
    module = runpy.run_path(path)
    record, answer = module["Record"](**signals, weight_kg=job["weight_kg"]), []
    for time in job["times"]:
        try:
            answer.append(module[job["function"]](record, datetime.fromisoformat(time)))
        except ValueError:
            answer.append(None)
    answers.append(answer)
json.dump(answers, sys.stdout)
"""


def run_modules(paths, record, times_s, function="predict"):
    """For each module, its answer at each time, or None where it refuses."""
    series = {name: getattr(record, name) for name in SIGNALS if name != "fingerstick_mg_dl"}
    job = {
        "modules": list(map(str, paths)),
        "function": function,
        "times": record.iso_times(times_s),
        "weight_kg": record.weight_kg,
        "signals": {
            name: list(zip(record.iso_times(s.times_s), s.values.tolist(), strict=True))
            for name, s in series.items()
        },
    }
    command = [sys.executable, "-I", "-S", "-c", _RUNNER]
    done = subprocess.run(command, input=json.dumps(job), capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def run_exported(models, record, times_s, folder, function="predict"):
    paths = [folder / f"model_{number}.py" for number in range(len(models))]
    for path, model in zip(paths, models, strict=True):
        path.write_text(to_python(model), encoding="utf-8")
    return run_modules(paths, record, times_s, function)


def assert_same_rows(model, record, times_s, answers):
    """The export answers where FLEA does, and to within one step of rounding. Returns its rows."""
    columns = predict(model, record).columns
    assert [answer is not None for answer in answers] == np.isin(times_s, columns["time"]).tolist()
    rows = [row for a in filter(None, answers) for row in (a if isinstance(a, list) else [a])]
    chosen = np.isin(columns["time"], times_s)
    assert rows
    for name in set(columns) - {"time", "target_time", "sensor_mg_dl"}:
        exported, expected = [row[name] for row in rows], columns[name][chosen].tolist()
        if name.endswith("mg_dl"):
            exported = np.array(exported, float)
            expected = pytest.approx(expected, abs=0.1001, nan_ok=True)
        elif name == "low_risk":
            exported, expected = np.array(exported, float), pytest.approx(expected, abs=0.01, nan_ok=True)
        assert expected == exported, name
    return rows
