import numpy as np
import pandas as pd
import pytest

from flea.errors import InputError
from flea.language.formula import evaluate
from flea.scoring.rounding import ERROR_DECIMALS
from flea_lab import input_frame, score_forecasts, split_frame, window_frame
from flea_worker import predict


@pytest.fixture
def frame(frames):
    return frames["sim-1"]


@pytest.mark.parametrize("split", ["validation", "test"])
def test_fleas_own_forecasts_get_the_scores_of_the_matrix(frame, results, split):
    found = score_forecasts(frame, predict(results.global_model, frame).to_frame(), split)
    for ours, theirs in (("given", "global"), ("persistence", "persistence")):
        expected = results.scores.loc[theirs, "sim-1", split].drop("score")
        as_sent = found.round({"rmse_mg_dl": ERROR_DECIMALS, "mae_mg_dl": ERROR_DECIMALS})
        pd.testing.assert_series_equal(as_sent.loc[ours], expected, check_names=False)


def test_windows_inputs_and_splits_describe_the_same_rows(frame, results):
    frame = frame.assign(time=frame.time.dt.tz_localize("Asia/Kolkata"))
    windows, inputs, splits = window_frame(frame), input_frame(frame), split_frame(frame)
    assert windows.index.equals(inputs.index) and str(windows.index.tz) == "Asia/Kolkata"
    assert windows.split.value_counts().to_dict() == splits.windows.to_dict()
    for split, part in windows.groupby("split"):
        assert splits.start[split] <= part.index.min() and part.target_time.max() <= splits.end[split]
    readings = frame.set_index("time").glucose_mg_dl.dropna()
    assert list(windows.target_mg_dl) == list(readings.reindex(windows.target_time, method="nearest"))
    assert list(windows.glucose_mg_dl) == list(readings[windows.index])
    ours = predict(results.global_model, frame).to_frame().set_index("time").forecast_mg_dl[windows.index]
    np.testing.assert_allclose(evaluate(results.global_model.formula, inputs).clip(40, 400), ours, atol=0.06)


def test_forecasts_are_matched_by_time_or_by_place(frame):
    windows = window_frame(frame, horizon=60)
    truth, test = windows.target_mg_dl, windows.split == "test"
    utc = frame.assign(time=frame.time.dt.tz_localize("UTC"))
    for data, given in [
        (frame, truth[::-1]),
        (frame, truth.to_numpy()),
        (frame, list(truth[test])),
        (utc, truth.tz_localize("UTC").tz_convert("Asia/Tokyo")),
    ]:
        found = score_forecasts(data, given, horizon=60).loc["given"]
        assert (found.rows, found.f1, found.rmse_mg_dl) == (test.sum(), 1, 0)
    spoilt = score_forecasts(frame, truth.mask(truth.index == truth.index[-1]), horizon=60).loc["given"]
    assert spoilt.failed == 1 and spoilt.rmse_mg_dl > 5


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda w: w.target_mg_dl[:-3], "3 of the .* test windows have no forecast"),
        (lambda w: w.target_mg_dl.to_numpy()[:10], "There are 10 forecasts"),
        (lambda w: w.target_mg_dl / 18, "mmol/L"),
        (lambda w: w.target_mg_dl.tz_localize("UTC"), "time zone"),
        (lambda w: pd.concat([w.target_mg_dl] * 2), "several forecasts"),
        (
            lambda w: w.assign(forecast_mg_dl=100, target_time=w.index + pd.Timedelta("1h")),
            "60 minutes ahead",
        ),
        (lambda w: w, "a column forecast_mg_dl"),
        (lambda w: w.split, "must be numbers"),
    ],
)
def test_forecasts_that_do_not_fit_the_rows_are_refused(frame, spoil, message):
    with pytest.raises(InputError, match=message):
        score_forecasts(frame, spoil(window_frame(frame)))
