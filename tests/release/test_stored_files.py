"""Files as the first release wrote them, from simulated patients. Never rewrite them."""

import json
from pathlib import Path

import numpy as np
import pytest

import flea_worker
from flea.settings.configuration import settings_from_json
from flea_master.results.files import load_results
from flea_worker.record import Record
from tests.worker.tasks.forecast.records import series

STORED = Path(__file__).parent / "v1"


def record():
    minutes = np.arange(0, 3 * 1440, 5)
    return Record(
        "p",
        series(minutes, 90 + np.abs(minutes % 480 - 240) // 3),
        bolus_u=series(minutes[50::90], 4),
        basal_u_per_h=series([0, 4200], [0.8, 1.2]),
        carbs_g=series(minutes[50::90], 45),
    )


@pytest.mark.parametrize(
    ("task", "last_row"),
    [
        ("forecast", {"forecast_mg_dl": 186.6, "lower_mg_dl": 160.0, "upper_mg_dl": 216.0}),
        ("postmeal", {"forecast_mg_dl": 177.2}),
        ("blood", {"sensor_mg_dl": 158.0, "blood_mg_dl": 153.0}),
    ],
)
def test_a_model_still_gives_what_it_gave(task, last_row):
    columns = flea_worker.predict(flea_worker.load_model(STORED / f"{task}-model.json"), record()).columns
    assert {name: columns[name][-1] for name in last_row} == pytest.approx(last_row, abs=0.11)


def test_results_still_open_whole():
    results = load_results(STORED / "run")
    assert (results.patients, len(results.rounds)) == (("sim-1", "sim-2"), 2)
    assert results.models[results.chosen] == flea_worker.load_model(STORED / "forecast-model.json")
    assert all(len(row) == 2 for row in results.matrix.values())


def test_settings_and_records_keep_the_digests_that_checkpoints_and_stores_hold():
    text = (STORED / "run" / "settings.json").read_text()
    settings = settings_from_json(text)
    assert json.loads(text).items() <= settings.model_dump(mode="json").items()
    assert settings.learning_digest() == "e04b59fe23b3f1a610ed426e97f91bda64ece22b677b445f12faab5de92f2144"
    assert record().digest() == "6e7ecf28c89e5c97164b8386b2f29e9b07ea025aee847bc4435be8172ac65f13"
