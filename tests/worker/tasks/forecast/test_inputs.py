import weakref
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from flea.settings import Framing
from flea_worker.record import Record
from flea_worker.tasks.forecast.inputs import Inputs, inputs_of_record
from flea_worker.tasks.forecast.lows import count_lows
from flea_worker.tasks.forecast.measures import USUAL_DOUBT, USUAL_REACH_S
from flea_worker.tasks.forecast.outputs import all_rows
from flea_worker.windows import Windows, cuts, origins, split_windows
from tests.worker.tasks.forecast.records import series, until

EVERYTHING = Framing(bateman=True, wearables=True)
MINUTES = np.arange(0, 600, 5)
STEADY = Record("p", series(MINUTES, 100))


def inputs_of(record, framing=EVERYTHING):
    return Inputs(record, framing, record.glucose_mg_dl.times_s)


@pytest.mark.parametrize("weight_kg", [70, 40])
def test_plasma_insulin_solves_hovorkas_equations(weight_kg):
    def slopes(minute, state):
        first, second, plasma = state
        infusion_mu = 1.2 * 1000 / 60 if minute < 200 else 0
        return (
            infusion_mu - first / 55,
            (first - second) / 55,
            second / (0.12 * weight_kg * 55) - 0.138 * plasma,
        )

    wanted = solve_ivp(slopes, (0, 600), (3000, 0, 0), t_eval=MINUTES, rtol=1e-9, atol=1e-9).y[2]
    record = replace(
        STEADY, bolus_u=series([0], 3), basal_u_per_h=series([0, 200], [1.2, 0]), weight_kg=weight_kg
    )
    inputs = inputs_of(record)
    np.testing.assert_allclose(inputs["I(t)"], wanted, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(inputs["I(t+30)"][40:-6], wanted[46:], rtol=1e-4)


def test_gut_absorption_is_the_papers_equation_4_and_ignores_later_meals_unless_asked():
    record, after = replace(STEADY, carbs_g=series([100], 50)), np.maximum(MINUTES - 100, 0)
    wanted = 50 * 0.8 * after * np.exp(-after / 40) / 40**2
    np.testing.assert_allclose(inputs_of(record)["C(t)"], wanted, rtol=1e-5)
    np.testing.assert_allclose(
        inputs_of(record)["C(t+30)"][:-6], np.where(MINUTES >= 100, np.roll(wanted, -6), 0)[:-6], rtol=1e-5
    )
    what_if = inputs_of(record, Framing(what_if=True))
    np.testing.assert_allclose(what_if["C(t+30)"][:-6], wanted[6:], rtol=1e-5)
    assert what_if["carbs_ahead"][::6].sum() == pytest.approx(50, abs=0.01)


def test_a_long_acting_injection_gives_the_same_insulin_slowly():
    week = replace(STEADY, glucose_mg_dl=series(np.arange(0, 7 * 1440, 5), 100))
    slow, rapid = (
        inputs_of(replace(week, **{kind: series([0], 20)}))["I(t)"] for kind in ("long_acting_u", "bolus_u")
    )
    assert slow.sum() == pytest.approx(rapid.sum(), rel=1e-3)
    assert (5 * slow.argmax(), 5 * rapid.argmax()) == pytest.approx((545, 65), abs=5)


def test_a_steady_basal_rate_is_no_extra_and_a_suspension_is_less():
    inputs = inputs_of(replace(STEADY, basal_u_per_h=series([0, 500], [1.0, 0])))
    np.testing.assert_allclose(inputs["basal_now"][:100], 0, atol=1e-6)
    assert inputs["basal_now"][112] == pytest.approx(-0.9, abs=0.03)


def test_boluses_are_counted_whatever_their_size_and_an_extended_one_once():
    small, large, spread = (
        inputs_of(replace(STEADY, bolus_u=doses))["boluses"]
        for doses in (series([60], 0.5), series([60], 9), series([60, 65, 70], 1))
    )
    assert small.tolist() == large.tolist() == spread.tolist() and small[12] == 1


def test_the_clock_is_the_patients_own():
    assert inputs_of(replace(STEADY, utc_offset_s=series([0], 6 * 3600)))["clock_sin"][0] == 1


@settings(max_examples=8)
@given(st.floats(0.02, 0.99), st.sampled_from([1, 3]))
def test_cutting_off_the_future_changes_no_earlier_input(patient, share, every):
    readings = patient.glucose_mg_dl
    noise = series(readings.times_s / 60 + 1, np.random.default_rng(0).uniform(50, 99, len(readings)))
    record = replace(
        patient,
        glucose_mg_dl=replace(readings, times_s=readings.times_s[::every], values=readings.values[::every]),
        long_acting_u=patient.bolus_u,
        **dict.fromkeys(["heart_rate_bpm", "steps", "calories_kcal"], noise),
    )
    last_s = record.glucose_mg_dl.times_s[int(share * len(record.glucose_mg_dl))]
    whole, cut = all_rows(record, EVERYTHING), all_rows(until(record, last_s + 1), EVERYTHING)
    np.testing.assert_array_equal(cut.times_s, whole.times_s[whole.times_s <= last_s])
    for name in whole:
        np.testing.assert_array_equal(cut[name], whole[name][: len(cut.times_s)], name)


def test_a_fifteen_minute_sensor_gets_interpolated_history_and_real_targets():
    minutes = np.arange(0, 6000, 15)
    record = Record("p", series(minutes, 100 + minutes % 45))
    windows = split_windows(record, 30, 60)["train"]
    assert windows.times_s[0] == 3600
    np.testing.assert_array_equal(windows.target_mg_dl, 100 + (windows.times_s // 60 + 30) % 45)
    assert all_rows(record, Framing())["G(t-5)"][0] == 110
    assert len(split_windows(record, 20, 60)["train"]) == 0  # no reading falls 20 minutes on


def test_history_spans_short_gaps_only():
    minutes = [*range(0, 100, 5), *range(115, 200, 5), *range(220, 300, 5)]
    assert (origins(series(minutes, 100), 60) // 60).tolist() == [
        m for m in minutes if 60 <= m < 200 or m >= 280
    ]


@pytest.mark.parametrize(("own_split_s", "wanted_min"), [(None, (6400, 8000)), (300_000, (4000, 5000))])
def test_no_window_crosses_a_cut(own_split_s, wanted_min):
    record = Record("p", series(np.arange(0, 10_001, 5), 100), test_start_s=own_split_s)
    assert (cuts(record).validation_s / 60, cuts(record).test_s / 60) == wanted_min
    spans = [(w.times_s[0] // 60, w.times_s[-1] // 60 + 30) for w in split_windows(record, 30, 60).values()]
    assert spans == [(60, wanted_min[0] - 5), (wanted_min[0], wanted_min[1] - 5), (wanted_min[1], 10_000)]


def test_lows_are_counted_by_reading_and_by_episode():
    minutes = np.arange(0, 1445, 5)
    low = np.isin(minutes + 30, [200, 205, 210, 600, 605])
    warning = np.isin(minutes, [180, 185, 600, 1000, 1005, 1300])  # in time, too late, and two false alarms
    lows = count_lows(Windows(minutes * 60, np.where(low, 60.0, 120.0)), warning, 30)
    assert (lows.readings, lows.warned, lows.caught) == (5, 6, 1)
    assert (lows.episodes, lows.episodes_caught, lows.lead_min, lows.false_alarms_per_day) == (2, 1, 20, 2)


def test_a_large_bolus_tapers_but_a_new_one_counts_in_full_on_top_of_it():
    def onset(minutes, units):
        return inputs_of(replace(STEADY, bolus_u=series(minutes, units)))["IOB_onset"]

    assert onset([60], 0.01).max() == pytest.approx(0.01 / np.e, rel=0.01)
    assert onset([60], 10).max() < onset([60], 20).max() < 1.5 * onset([60], 10).max()
    assert onset([60], 300).max() > 0.9 * 300 / np.e
    np.testing.assert_allclose(onset([60, 90], [20, 2]) - onset([60], 20), onset([90], 2), atol=1e-6)


def test_momentum_and_drift_learn_what_follows_this_patients_readings():
    minutes = np.arange(0, 14 * 1440, 5)
    waves = inputs_of(Record("waves", series(minutes, 150 + 50 * np.sin(minutes / 40))))
    rise = waves["G(t)"][-294:] - waves["G(t)"][-300:-6]
    np.testing.assert_allclose((waves["momentum"] + waves["drift"])[-300:-6], rise, atol=3)
    noisy = inputs_of(
        Record("noise", series(minutes, np.random.default_rng(0).normal(150, 10, len(minutes))))
    )
    assert np.corrcoef((noisy["momentum"] + noisy["drift"])[-300:], noisy["G(t)"][-300:])[0, 1] < -0.9


def test_the_usual_rise_is_the_mean_of_those_near_the_same_time_on_earlier_days(patient):
    readings, now_s = patient.glucose_mg_dl, patient.glucose_mg_dl.times_s[::97]
    ends_s = origins(readings, 30)
    rises = np.diff(
        [np.interp(ends_s - ago_s, readings.times_s, readings.values) for ago_s in (1800, 0)], axis=0
    )
    ages_s = now_s[:, None] + 1800 - ends_s + USUAL_REACH_S
    near = (ages_s >= 86_400) & (ages_s % 86_400 < 2 * USUAL_REACH_S)
    wanted = (near * rises).sum(axis=1) / (near.sum(axis=1) + USUAL_DOUBT)
    np.testing.assert_allclose(Inputs(patient, Framing(), now_s)["usual_rise"], wanted, atol=1e-4)


def test_a_records_inputs_are_shared_only_while_they_are_held():
    held = inputs_of_record(STEADY, Framing())
    assert inputs_of_record(STEADY, Framing()) is held
    assert inputs_of_record(STEADY, Framing(horizon=60)) is not held
    assert inputs_of_record(replace(STEADY, glucose_mg_dl=series(MINUTES, 150)), Framing())["G(t)"][0] == 150
    gone = weakref.ref(held)
    del held
    assert gone() is None
