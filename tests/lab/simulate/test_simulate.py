import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from flea.errors import InputError
from flea_lab.simulate import simulate_patient, write_cohort
from flea_lab.simulate.body import Body, Physiology, draw_physiology
from flea_worker.readers import read_record
from flea_worker.record import SIGNALS


@pytest.fixture(scope="module")
def cohort():
    return [simulate_patient(index) for index in range(1, 7)]


def test_the_body_follows_hovorkas_equations():
    """Against the paper's own form, in whole-body units, with an adaptive solver."""
    weight, physiology = 70, Physiology()
    basal = physiology.resting_basal_u_per_h(120)
    v_g, v_i = 0.16 * weight, 0.12 * weight

    def slopes(t, state):
        q1, q2, s1, s2, i, x1, x2, x3 = state
        g = q1 / v_g
        gut = 50 / 0.180156 * 0.8 * t * np.exp(-t / 40) / 40**2
        uptake = 0.0097 * weight * min(1, g / 4.5) + max(0, 0.003 * (g - 9) * v_g)
        return [
            gut + 0.0161 * weight * max(0, 1 - x3) - uptake - x1 * q1 + 0.066 * q2,
            x1 * q1 - (0.066 + x2) * q2,
            basal * 1000 / 60 - s1 / 55,
            (s1 - s2) / 55,
            s2 / 55 / v_i - 0.138 * i,
            0.006 * (51.2e-4 * i - x1),
            0.06 * (8.2e-4 * i - x2),
            0.03 * (520e-4 * i - x3),
        ]

    settled = solve_ivp(lambda _, y: slopes(0, y), (0, 20_000), np.ones(8), "LSODA", rtol=1e-8).y[:, -1]
    settled[2] += 2000
    expected = solve_ivp(slopes, (0, 360), settled, t_eval=range(360), rtol=1e-8).y[0] / v_g * 18.0156
    body = Body(physiology, 120)
    course = body.step(basal, 2, 50) + [g for _ in range(71) for g in body.step(basal)]
    assert np.ptp(expected) > 50
    np.testing.assert_allclose(course, expected, atol=2.5)


@given(st.integers(0, 10**6), st.floats(85, 160))
def test_the_resting_basal_rate_holds_glucose_still(seed, glucose):
    physiology = draw_physiology(np.random.default_rng(seed))
    body = Body(physiology, glucose)
    for _ in range(24):
        body.step(physiology.resting_basal_u_per_h(glucose))
    assert body.glucose_mg_dl == pytest.approx(glucose)


def test_patients_are_plausible_and_have_lows_and_highs_in_each_part(cohort):
    assert [patient.record.name for patient in cohort] == [f"sim-{n}" for n in range(1, 7)]
    assert np.ptp([patient.record.glucose_mg_dl.values.mean() for patient in cohort]) > 20
    for patient in cohort:
        record, glucose = patient.record, patient.record.glucose_mg_dl.values
        assert 0.55 < np.mean((glucose >= 70) & (glucose <= 180)) < 0.85
        assert 0.01 < np.mean(glucose < 70) < 0.08
        assert glucose.min() < 54 and glucose.max() > 250
        for part in np.split(glucose, [int(0.64 * len(glucose)), int(0.8 * len(glucose))]):
            assert (part < 70).sum() >= 5 and (part > 180).sum() >= 5
        assert 0.9 < len(glucose) / (28 * 288) < 0.99
        assert np.diff(record.glucose_mg_dl.times_s).max() >= 7200
        assert 4 <= len(record.fingerstick_mg_dl) / 28 <= 6
        assert 3 <= len(record.carbs_g) / 28 <= 6


def test_finger_sticks_reveal_the_sensors_lag_and_gain(cohort):
    for patient in cohort:
        sensor, sticks = patient.record.glucose_mg_dl, patient.record.fingerstick_mg_dl
        before, now, after = (
            np.interp(sticks.times_s + shift_s, sensor.times_s, sensor.values) for shift_s in (-600, 0, 600)
        )
        terms = np.column_stack([now, (after - before) / 20]) / sticks.values[:, None]
        level, slope = np.linalg.lstsq(terms, np.ones(len(sticks)))[0]
        assert 1 / level == pytest.approx(patient.sensor_gain, abs=0.025)
        assert slope / level == pytest.approx(patient.sensor_lag_min, abs=3)
        truth = np.interp(sticks.times_s, patient.blood_mg_dl.times_s, patient.blood_mg_dl.values)
        assert 0.03 < np.std(sticks.values / truth) < 0.05


@settings(max_examples=20)
@given(st.integers(1, 1000), st.integers(1, 3), st.integers(0, 2**64 - 1))
def test_any_patient_is_a_valid_record_and_repeats(index, days, seed):
    first, again = simulate_patient(index, days, seed), simulate_patient(index, days, seed)
    for signal in SIGNALS:
        series = getattr(first.record, signal)
        assert (np.diff(series.times_s) > 0).all() and (series.values >= 0).all()
        assert np.array_equal(series.values, getattr(again.record, signal).values)
    assert first.blood_mg_dl.values.min() > 20
    assert first.sensor_lag_min != simulate_patient(index, days, seed ^ 1).sensor_lag_min


def test_files_read_back_as_the_record(tmp_path):
    (path,) = write_cohort(tmp_path, patients=1, days=3, seed=4)
    written, read = simulate_patient(1, 3, 4).record, read_record(path)
    for signal in SIGNALS:
        assert np.array_equal(getattr(read, signal).times_s, getattr(written, signal).times_s)
        np.testing.assert_allclose(getattr(read, signal).values, getattr(written, signal).values)


def test_a_differing_file_stops_all_writing_and_an_equal_one_does_not(tmp_path):
    first, second = write_cohort(tmp_path, patients=2, days=1)
    assert write_cohort(tmp_path, patients=2, days=1) == [first, second]
    first.unlink()
    second.write_text("mine")
    with pytest.raises(InputError, match=r"sim-2\.csv exists"):
        write_cohort(tmp_path, patients=3, days=1)
    assert list(tmp_path.iterdir()) == [second] and second.read_text() == "mine"


@pytest.mark.parametrize("bad", [{"patients": 0}, {"patients": 10**9}, {"days": 0}, {"seed": -1}])
def test_impossible_requests(tmp_path, bad):
    with pytest.raises(InputError, match="Choose from"):
        write_cohort(tmp_path, **bad)


def test_the_command_writes_a_cohort_or_one_of_its_patients(flea, tmp_path):
    whole = flea("simulate", tmp_path / "all", "--patients", 2, "--days", 2)
    assert whole.returncode == 0 and "simulated" in whole.stderr and len(whole.stdout.splitlines()) == 2
    assert flea("simulate", tmp_path / "one", "--only", 2, "--days", 2).returncode == 0
    (alone,) = (tmp_path / "one").iterdir()
    assert alone.read_bytes() == (tmp_path / "all" / "sim-2.csv").read_bytes()
    refused = flea("simulate", alone, "--days", 1)
    assert refused.returncode == 2 and "Cannot write" in refused.stderr


def test_simulating_loads_no_heavy_library():
    code = "import sys, flea_lab.simulate as s; s.simulate_patient(1, 1); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"numba", "pandas", "scipy", "sklearn"} & set(loaded.split())
