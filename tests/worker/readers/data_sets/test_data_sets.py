"""Research data sets: OhioT1DM, T1D-UOM, HUPA-UCM and D1NAMO."""

import numpy as np
import pytest

from flea_worker.readers import ReadOptions, find_patients, read_record
from tests.worker.readers import samples
from tests.worker.readers.samples import CURVE, at, epoch_ms, lines, noted, pairs, read, save, uom_time


def test_ohio(tmp_path):
    def bolus(begin, end, kind, dose):
        return {"ts_begin": begin, "ts_end": end, "type": kind, "dose": dose, "bwz_carb_input": 50}

    training = samples.ohio(
        finger_stick=[{"ts": 3, "value": 111}],
        basal=[{"ts": 0, "value": 0.8}, {"ts": 30, "value": 1.1}],
        temp_basal=[{"ts_begin": 20, "ts_end": 40, "value": 0}],
        bolus=[bolus(10, 10, "normal dual", 2), bolus(10, 22, "square dual", 1.2)],
        meal=[{"ts": 12, "carbs": 50}],
        basis_heart_rate=[{"ts": 5, "value": 71}],
        basis_steps=[{"ts": 5, "value": 30}],
        exercise=[],
    )
    testing = samples.ohio(start=120, temp_basal=[{"ts_begin": 130, "ts_end": 140, "value": 0.2}])
    save(tmp_path / "2018/train/901-ws-training.xml", training)
    save(tmp_path / "2018/test/901-ws-testing.xml", testing)
    save(tmp_path / "2020/train/902-ws-training.xml", samples.ohio("902"))
    assert [source.name for source in find_patients([tmp_path])] == ["901", "902"]

    record = read_record(tmp_path, ReadOptions(patient="901"))
    assert record.glucose_mg_dl.values.tolist() == CURVE + CURVE
    assert record.test_start_s == epoch_ms(120) / 1000
    assert pairs(record.bolus_u) == [(10, 2), (15, 0.5), (20, 0.5), (22, 0.2)]
    assert pairs(record.basal_u_per_h) == [(0, 0.8), (20, 0), (30, 0), (40, 1.1), (130, 0.2), (140, 1.1)]
    assert (pairs(record.carbs_g), pairs(record.fingerstick_mg_dl)) == ([(12, 50)], [(3, 111)])
    assert (pairs(record.heart_rate_bpm), pairs(record.steps)) == ([(5, 71)], [(5, 30)])
    assert record.weight_kg == 70  # the file's 99 is a placeholder
    assert read_record(tmp_path / "2020").test_start_s is None
    assert len(find_patients([tmp_path / "2018/train", tmp_path / "2018/test"])) == 1


def test_uom(tmp_path):
    files = {
        "Glucose Data/UoMGlucose2901.csv": [
            "bg_ts,value",
            (0, "5"),
            (0, "5"),
            (2, "5"),
            (5, "6"),
            (10, "0.1"),
        ],
        "Insulin Data/Bolus Data/UoMBolus2901.csv": [
            "\ufeffbolus_ts,bolus_dose",
            (1, "3"),
            (1, "0"),
            (2, ""),
        ],
        "Insulin Data/Basal Data/UoMBasal2901.csv": [
            "basal_ts,basal_dose,insulin_kind,,",
            *[(0, "0.9,R,,"), (0, "0,R,,"), (5, "18,L,,")],
        ],
        "Nutrition Data/UoMNutrition2901.csv": [
            "meal_ts,meal_tag,carbs_g",
            *[(3, '"rice, beans",60'), "13/03/2024,toast,20", "13/03/2204 08:00,tea,5"],
        ],
        "Activity Data/UoMActivity2901.csv": [
            "activity_ts,activity_type,active_Kcal,step_count,duration_s",
            *[(0, "WALKING,5,70,900"), (0, "WALKING,5,70,900"), (0, "RUNNING,5,70,900")],
        ],
        "Sleep Data/UoMsleep2901.csv": ["sleep_ts,step_count,heart_rate", (0, "900,0"), (5, "900,66")],
        "Sleep Data/UoM2901sleeptime.csv": ["calendar_date,duration_in_sec"],
    }
    for name, rows in files.items():
        save(tmp_path / name, lines(*(r if isinstance(r, str) else f"{uom_time(r[0])},{r[1]}" for r in rows)))
    record = read_record(tmp_path)
    assert record.name == "2901"
    assert pairs(record.glucose_mg_dl) == [(0, 90.078), (5, 108.0936)]
    assert (pairs(record.bolus_u), pairs(record.carbs_g)) == ([(1, 3)], [(3, 60)])
    assert (pairs(record.basal_u_per_h), pairs(record.long_acting_u)) == ([(0, 0)], [(5, 18)])
    assert (pairs(record.steps), pairs(record.calories_kcal)) == ([(15, 140)], [(15, 10)])
    assert pairs(record.heart_rate_bpm) == [(5, 66)]


def test_uom_is_day_first_and_2304_loses_another_patients_readings(tmp_path):
    text = lines("bg_ts,value", "01/11/2023 10:00,5", "01/12/2023 10:00,6")
    for patient, days in (("2303", ["2023-11-01", "2023-12-01"]), ("2304", ["2023-12-01"])):
        record = read(tmp_path, text, f"UoMGlucose{patient}.csv")
        assert [time[:10] for time in record.iso_times(record.glucose_mg_dl.times_s)] == days


def test_one_month_first_date_does_not_spoil_a_uom_patient(tmp_path):
    rows = [f"{day:02}/03/2024 10:00,5" for day in range(1, 31)]
    record = read(tmp_path, lines("bg_ts,value", *rows, "03/31/2024 10:00,5"), "UoMGlucose2901.csv")
    assert len(record.glucose_mg_dl) == 30 and noted(record, "for want of a date and time: 1.")


@pytest.mark.parametrize("phase", [0, 1, 2])
@pytest.mark.parametrize("decimals", [1, 12])
def test_hupa_keeps_only_real_readings(tmp_path, phase, decimals):
    real = {3 * i: g for i, g in enumerate([100, 131, 120, 126, 132, 110, 150])}  # 126 lies on a line
    real |= {48: 180, 51: 160, 54: 171}  # after a bridged gap whose values are all whole numbers
    grid = np.interp(np.arange(phase, 55), list(real), list(real.values())).round(decimals)
    record = read(tmp_path, samples.hupa(grid))
    assert pairs(record.glucose_mg_dl) == [
        (5 * (slot - phase), g) for slot, g in real.items() if slot >= phase
    ]


def test_hupa_keeps_a_five_minute_sensor_whole(tmp_path):
    glucose = [*CURVE, 120, 122, 124, 126, 110]
    assert read(tmp_path, samples.hupa(glucose)).glucose_mg_dl.values.tolist() == glucose


def test_hupa_insulin_carbs_and_wearables(tmp_path):
    record = read(tmp_path, samples.hupa())
    assert (pairs(record.basal_u_per_h), pairs(record.bolus_u)) == ([(0, 0.9)], [(20, 2.5)])
    assert pairs(record.carbs_g) == [(20, 45)] and noted(record, "servings of 10 g")
    assert pairs(record.steps)[:2] == [(5, 0), (10, 1)]
    record = read(tmp_path, samples.hupa(carbs=45, basal=0).replace(";2.5;", ";-2.5;"))
    assert pairs(record.carbs_g) == [(20, 45)] and noted(record, "as grams")
    assert noted(record, "No insulin is logged")


def test_d1namo(tmp_path):
    save(tmp_path / "001/glucose.csv", samples.d1namo())
    doses = lines("date,time,fast_insulin,slow_insulin,comment", at(9, "%Y-%m-%d,%H:%M:%S") + ",7,20,")
    save(tmp_path / "001/insulin.csv", doses)
    save(
        tmp_path / "001/food.csv",
        "picture,description,calories,datetime\n1.jpg,Soup,300,2024:03:13 08:00:00\n",
    )
    record = read_record(tmp_path)
    assert (record.name, len(record.glucose_mg_dl)) == ("001", 24)
    assert pairs(record.fingerstick_mg_dl) == [(7, 180.156)]
    assert (pairs(record.bolus_u), pairs(record.long_acting_u)) == ([(9, 7)], [(9, 20)])
    assert not len(record.calories_kcal)  # eaten, not burnt


def test_real_files(reference):
    folders = list((reference / "data/raw").iterdir())
    records = {source.name: source.read() for source in find_patients(folders)}
    assert len(records) == 27
    assert records["2304"].iso_times(records["2304"].glucose_mg_dl.times_s[:1])[0] >= "2023-11-27"
    assert np.median(np.diff(records["2301"].glucose_mg_dl.times_s[-5000:])) == 300
    assert len(records["HUPA0009P"].glucose_mg_dl) < 0.05 * 3812  # 96% of it is bridged
    for name in (name for name in records if name.startswith("HUPA")):
        assert noted(records[name], "as grams") == (name[4:8] in ("0002", "0004", "0011"))
        assert not (records[name].glucose_mg_dl.values % 1).any()
    assert not (np.diff(records["HUPA0007P"].glucose_mg_dl.times_s) % 900).any()
    counts = {"d1namo": 1413, "dexcom-clarity": 3922, "nightscout": 576}
    assert {name: len(records[name].glucose_mg_dl) for name in counts} == counts
