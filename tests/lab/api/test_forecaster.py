import io
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import estimator_checks
from sklearn.utils.validation import check_is_fitted

from flea.errors import InputError
from flea.models.model_file import save_model
from flea_lab import Forecaster
from tests.lab.study.tiny import SIZES


@pytest.fixture(scope="module")
def fitted(frames):
    return Forecaster(horizon=45, **SIZES).fit(frames["sim-1"])


def test_it_predicts_what_flea_predict_writes(flea, fitted, frames, patients, tmp_path):
    save_model(fitted.model_, tmp_path / "model.json")
    text = flea("predict", tmp_path / "model.json", patients[1], "--parts").stdout
    written = pd.read_csv(io.StringIO(text), parse_dates=["time", "target_time"])
    found = fitted.predict(frames["sim-2"], parts=True)
    pd.testing.assert_frame_equal(found, written, check_dtype=False)
    assert set(found.target_time - found.time) == {pd.Timedelta(minutes=45)}
    restored = pickle.loads(pickle.dumps(fitted))  # noqa: S301  # as joblib does, for n_jobs
    pd.testing.assert_frame_equal(restored.predict(frames["sim-2"], parts=True), found)


def test_a_clone_has_the_parameters_but_not_the_fit(fitted, frames):
    twin = clone(fitted)
    assert twin.get_params() == fitted.get_params() and twin.migration_interval == 1
    assert repr(twin) == "Forecaster(generations=4, horizon=45, migration_interval=1, population=12)"
    check_is_fitted(fitted)
    for unfitted in (check_is_fitted, lambda forecaster: forecaster.predict(frames["sim-1"])):
        with pytest.raises(NotFittedError):
            unfitted(twin)
    assert twin.fit(frames["sim-1"]).model_ == fitted.model_
    assert twin.get_params() == fitted.get_params()


@pytest.mark.parametrize(
    "check",
    ["get_params_invariance", "set_params", "estimator_cloneable", "estimator_repr", "valid_tag_types"],
)
def test_it_passes_the_checks_of_scikit_learn_that_need_no_array(check):
    getattr(estimator_checks, f"check_{check}")("Forecaster", Forecaster(what_if=True))


def test_a_wrong_name_is_refused_at_once_and_a_wrong_value_by_fit(frames):
    with pytest.raises(TypeError, match="Did you mean 'horizon'"):
        Forecaster(horizn=30)
    with pytest.raises(ValueError, match="Did you mean 'low_sensitivity'"):
        Forecaster().set_params(low_sensitivty=0.5)
    wrong = Forecaster(horizon=7)
    with pytest.raises(InputError, match="horizon cannot be 7"):
        wrong.fit(frames["sim-1"])
    with pytest.raises(InputError, match="takes no y"):
        Forecaster().fit(frames["sim-1"], [1, 2])


def test_it_works_in_a_pipeline_under_a_grid_search(frames):
    pipeline = make_pipeline(FunctionTransformer(lambda frame: frame), Forecaster(**SIZES))
    grid = {"forecaster__horizon": np.array([15, 120])}
    search = GridSearchCV(pipeline, grid, cv=TimeSeriesSplit(2), error_score="raise").fit(frames["sim-1"])
    assert search.best_params_ == {"forecaster__horizon": 15}
    assert search.best_estimator_[-1].settings_.horizon == 15


def test_several_patients_in_one_frame_are_a_federation(frames, results):
    both = pd.concat([frames[name].assign(patient=name) for name in ("sim-1", "sim-2")])
    forecaster = Forecaster(seed=5, **SIZES).fit(both)
    assert forecaster.model_ == results.global_model
    found = forecaster.predict(both).query("patient == 'sim-2'").drop(columns="patient")
    pd.testing.assert_frame_equal(found.reset_index(drop=True), forecaster.predict(frames["sim-2"]))
