"""Learners from scikit-learn and PyTorch. Each imports its library when it runs.

- In the forest, each tree draws half the rows, each split a third of the inputs, and a leaf holds five rows
  or more.
- The SVR fits only the output at the horizon, as a change, on standardised differences of six readings.
- The tree is unpruned, as in the paper, so it fits noise and can lose to persistence.
"""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from flea_lab.compare.method import Budget
from flea_lab.compare.samples import Fit, Samples
from flea_worker.engine.evaluation import Doubles
from flea_worker.engine.ragged import Ints
from flea_worker.search.interfaces import Random

if TYPE_CHECKING:
    from flea_lab.compare.networks import Kind

LOOKBACK = 6  # readings that a learner sees, as in Wadghiri and Idri


def _seed(random: Random) -> int:
    return int(random.integers(2**31))


def _by_change(model: Any, samples: Samples, features: Doubles, rows: Ints) -> Doubles:
    """Fit the change from the latest reading, and forecast the test rows."""
    model.fit(features[rows], samples.known_mg_dl[rows] - samples.now_mg_dl[rows])
    forecast_mg_dl: Doubles = samples.now_mg_dl[samples.test] + model.predict(features[samples.test])
    return forecast_mg_dl


def _standardised(model: Any) -> Any:
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    return make_pipeline(StandardScaler(), model)


def linear(samples: Samples, rows: Ints, budget: Budget, random: Random) -> Fit:
    from sklearn.linear_model import Ridge

    # Ridge regression, because the insulin inputs are nearly collinear.
    model = _standardised(Ridge(alpha=1.0))
    forecast_mg_dl = _by_change(model, samples, samples.features, rows)
    return Fit(forecast_mg_dl, int(np.count_nonzero(model[-1].coef_)) + 1)


def forest(samples: Samples, rows: Ints, budget: Budget, random: Random) -> Fit:
    from sklearn.ensemble import RandomForestRegressor

    model = RandomForestRegressor(
        budget.trees, max_features=1 / 3, max_samples=0.5, min_samples_leaf=5, random_state=_seed(random)
    )
    forecast_mg_dl = _by_change(model, samples, samples.features, rows)
    return Fit(forecast_mg_dl, sum(int(member.tree_.node_count) for member in model.estimators_))


def svr(samples: Samples, rows: Ints, budget: Budget, random: Random) -> Fit:
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.svm import LinearSVR

    # Differencing decorrelates the readings: the same linear models, and much faster convergence.
    history = samples.history_mg_dl(np.arange(len(samples.times_s)), LOOKBACK)
    features = np.column_stack([np.diff(history), history[:, -1]])
    model = _standardised(LinearSVR(C=1.0, epsilon=0.1, tol=1e-3, random_state=_seed(random)))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        forecast_mg_dl = _by_change(model, samples, features, rows)
    stopped = model[-1].n_iter_ >= model[-1].max_iter
    return Fit(
        forecast_mg_dl, LOOKBACK + 1, note="the solver stopped at its iteration limit" if stopped else ""
    )


def tree(samples: Samples, rows: Ints, budget: Budget, random: Random) -> Fit:
    from sklearn.tree import DecisionTreeRegressor

    model = DecisionTreeRegressor(random_state=_seed(random))
    model.fit(samples.history_mg_dl(rows, LOOKBACK), samples.course_mg_dl(rows))
    course_mg_dl = model.predict(samples.history_mg_dl(samples.test, LOOKBACK))
    return Fit(course_mg_dl.reshape(len(samples.test), -1)[:, -1], int(model.tree_.node_count))


def network(kind: "Kind", samples: Samples, rows: Ints, budget: Budget, random: Random) -> Fit:
    from flea_lab.compare.networks import fit_network

    def inputs(part: Ints) -> Doubles:
        return samples.history_mg_dl(part, LOOKBACK)[:, :, None]

    def pairs(part: Ints) -> tuple[Doubles, Doubles]:
        return inputs(part), samples.course_mg_dl(part) - samples.now_mg_dl[part, None]

    train, validation = pairs(rows[rows < len(samples.train)]), pairs(samples.validation)
    fitted = fit_network(kind, train, validation, epochs=budget.epochs, seed=_seed(random))
    return Fit(samples.now_mg_dl[samples.test] + fitted.predict(inputs(samples.test))[:, -1], fitted.size)
