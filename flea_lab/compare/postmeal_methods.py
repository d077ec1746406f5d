"""What Parra et al. compare their difference equations with.

- `mean-course` is the mean course of the cluster's training and validation meals.
- `sindy` is pysindy's thresholded regression on the paper's signals. Validation meals choose the degree (1 or
  2), the threshold and whether to cluster, and it is then refitted with them. Persistence stands in for a
  course that diverges.
- `lstm` has 32 cells and gives all eight steps at once. It runs by default where PyTorch is installed.
"""

import warnings
from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np

from flea.language.formula import Formula, Input, Number, call, size, to_text
from flea.language.sums import readable
from flea.scoring.glucose import mg_dl_per
from flea.settings import Settings
from flea.settings.tasks.postmeal import GLUCOSE, STEPS
from flea_lab.compare.method import Budget, Method, Outcome, random_for
from flea_worker.engine.evaluation import Doubles
from flea_worker.engine.ragged import Ints
from flea_worker.record import Record
from flea_worker.tasks import Columns
from flea_worker.tasks.postmeal.clusters import find_centres, nearest_centre
from flea_worker.tasks.postmeal.outputs import run_equation
from flea_worker.tasks.postmeal.scoring import meal_rmse, persistence, score_courses
from flea_worker.tasks.postmeal.segments import Segments, bridged, split_segments
from flea_worker.tasks.postmeal.signals import signals

# In mg/dL a step, for a term of typical size. The paper's single 0.5 is among them.
_THRESHOLDS = (0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0)
_EPOCHS_PER_BUDGET = 10  # the budget is meant for thousands of rows, and there are dozens of meals


@dataclass(frozen=True)
class _Meals:
    """The usable meals of all splits, with the clusters that FLEA's own equations have."""

    segments: Segments
    split: Ints  # 0 for training, 1 for validation and 2 for test
    clusters: Ints

    @staticmethod
    def of(record: Record, settings: Settings) -> "_Meals":
        train, validation, test = split_segments(record, settings).values()
        segments = train.joined(validation).joined(test)
        centres = find_centres(train.before_mg_dl, settings.postmeal, settings.seed)
        split = np.repeat([0, 1, 2], [len(train), len(validation), len(test)])
        return _Meals(segments, split, nearest_centre(segments.before_mg_dl, centres))

    def outcome(self, courses_mg_dl: Doubles, size: int, formula: str = "", note: str = "") -> Outcome:
        test = self.split == 2
        score = score_courses(self.segments.after_mg_dl[test], courses_mg_dl[test])
        return Outcome(score=score, size=size, formula=formula, note=note)


def _persistence(record: Record, settings: Settings, budget: Budget) -> Outcome:
    meals = _Meals.of(record, settings)
    return meals.outcome(persistence(meals.segments), 1, GLUCOSE)


def _mean_course(record: Record, settings: Settings, budget: Budget) -> Outcome:
    meals = _Meals.of(record, settings)
    after = bridged(meals.segments)[:, -STEPS:]
    members = [(meals.clusters == cluster) & (meals.split < 2) for cluster in np.unique(meals.clusters)]
    means = np.array([after[chosen].mean(axis=0) for chosen in members])
    return meals.outcome(means[meals.clusters], means.size)


def _paper_inputs(record: Record, settings: Settings, segments: Segments) -> tuple[list[str], Columns]:
    """The names of the paper's signals beside glucose, and their columns."""
    specs = settings.task_spec.inputs(settings).values()
    names = [spec.name for spec in specs if spec.family in ("insulin", "carbs", "wearables")]
    return names, signals(record, settings, segments, names)


def _sparse_equation(columns: dict[str, Doubles], rises: Doubles, degree: int, threshold: float) -> Formula:
    """SINDy's regression of each step's rise on the products of the columns."""
    from pysindy import STLSQ, PolynomialLibrary

    library = PolynomialLibrary(degree=degree)
    terms = np.asarray(library.fit_transform(np.column_stack(list(columns.values()))))
    # One threshold must serve terms in very different units.
    sizes = np.maximum(np.sqrt(np.mean(terms**2, axis=0)), 1e-9)
    with warnings.catch_warnings(action="ignore"):  # a threshold that leaves no term is a fair candidate
        weights = STLSQ(threshold=threshold).fit(terms / sizes, rises[:, None]).coef_[0] / sizes
    formula: Formula = Input(GLUCOSE)
    for weight, powers in zip(readable(weights), library.powers_, strict=True):
        term: Formula = Number(weight)
        for name in np.repeat(list(columns), powers).tolist():
            term = call("*", term, Input(name))
        formula = call("+", formula, term) if weight else formula
    return formula


def _sindy(record: Record, settings: Settings, budget: Budget) -> Outcome:
    """On so few meals the paper's own settings often diverge, so validation meals choose among several."""
    meals = _Meals.of(record, settings)
    names, inputs = _paper_inputs(record, settings, meals.segments)
    glucose = np.hstack([meals.segments.before_mg_dl[:, -1:], meals.segments.after_mg_dl])
    scale = mg_dl_per(settings.formula_unit)
    columns = {GLUCOSE: glucose[:, :-1] / scale} | {name: inputs[name] for name in names}
    rises = np.diff(glucose, axis=1) / scale

    def fitted(
        last_split: int, clustered: bool, degree: int, threshold: float
    ) -> tuple[list[Formula], Doubles]:
        groups, formulas, drawn = meals.clusters * clustered, [], np.empty_like(rises)
        for group in np.unique(groups):
            rows = np.isfinite(rises) & ((groups == group) & (meals.split <= last_split))[:, None]
            chosen = {name: column[rows] for name, column in columns.items()}
            formulas.append(_sparse_equation(chosen, rises[rows], degree, threshold / scale))
            drawn[groups == group] = run_equation(formulas[-1], inputs, settings)[groups == group]
        # As in `flea predict`, the reading at the meal stands in for a course that diverged.
        return formulas, np.where(np.isnan(drawn), persistence(meals.segments), drawn)

    def validation_rmse(choice: tuple[bool, int, float]) -> float:
        return float(meal_rmse(meals.segments.after_mg_dl, fitted(0, *choice)[1])[meals.split == 1].mean())

    choices = [(c, d, t) for c in (False, True) for d in (1, 2) for t in _THRESHOLDS]
    clustered, degree, threshold = min(choices, key=validation_rmse)
    formulas, drawn = fitted(1, clustered, degree, threshold)
    note = f"Degree {degree}, threshold {threshold:g}, {'by cluster' if clustered else 'all meals together'}."
    return meals.outcome(drawn, sum(map(size, formulas)), "; ".join(map(to_text, formulas)), note)


def _lstm(record: Record, settings: Settings, budget: Budget) -> Outcome:
    """It reads the glucose before the meal, and beside it the signals of the eight steps to come."""
    from flea_lab.compare.networks import fit_network

    meals = _Meals.of(record, settings)
    names, inputs = _paper_inputs(record, settings, meals.segments)
    channels = np.dstack([meals.segments.before_mg_dl[:, 1:], *(inputs[name] for name in names)])
    rises = bridged(meals.segments)[:, -STEPS:] - persistence(meals.segments)
    train, validation = ((channels[meals.split == split], rises[meals.split == split]) for split in (0, 1))
    seed = int(random_for(record, settings, "lstm").integers(2**31))
    epochs = _EPOCHS_PER_BUDGET * budget.epochs
    network = fit_network("lstm", train, validation, epochs=epochs, seed=seed, batch=32)
    return meals.outcome(persistence(meals.segments) + network.predict(channels), network.size)


METHODS = (
    Method("persistence", "glucose stays as it was at the meal", _persistence),
    Method("mean-course", "the mean course of the meal's cluster", _mean_course),
    Method("sindy", "a sparse polynomial difference equation (pysindy)", _sindy, needs=("pysindy",)),
    # On dozens of meals it takes seconds, so it runs by default wherever it can.
    Method(
        "lstm",
        "an LSTM that gives all eight steps at once",
        _lstm,
        bool(find_spec("torch")),
        needs=("torch",),
    ),
)
