"""Tidepool's types of record."""

import json

import pytest

from tests.worker.readers import samples
from tests.worker.readers.samples import (
    CURVE,
    pairs,
    read,
    utc,
)


@pytest.mark.parametrize("per_minute", [60_000, 1])
def test_tidepool_from_the_api_or_a_download(tmp_path, per_minute):
    nutrition = {"carbohydrate": {"net": 25, "units": "grams"}}
    data = samples.tidepool(
        {
            "type": "food",
            "time": utc(50),
            "nutrition": json.dumps(nutrition) if per_minute == 1 else nutrition,
        },
        {"type": "smbg", "time": utc(51), "value": 150, "units": "mg/dL"},
        {
            "type": "insulin",
            "time": utc(52),
            "dose": {"total": 14},
            "formulation": {"simple": {"actingType": "long"}},
        },
        per_minute=per_minute,
    )
    record = read(tmp_path, data, "tidepool.json")
    assert record.glucose_mg_dl.values == pytest.approx(CURVE, abs=1e-3)
    assert pairs(record.bolus_u) == [(10, 2), (15, 0.5), (20, 0.5)]
    assert pairs(record.basal_u_per_h)[:3] == [(0, 0.9), (60, 0), (90, 1.5)]
    assert pairs(record.carbs_g) == [(10, 40), (50, 25)]
    assert (pairs(record.fingerstick_mg_dl), pairs(record.long_acting_u)) == ([(51, 150)], [(52, 14)])
    assert record.iso_times(record.glucose_mg_dl.times_s[:1]) == ["2024-03-13T09:00:00+01:00"]
