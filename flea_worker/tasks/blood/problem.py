"""Learning and scoring estimates of blood glucose on one patient's record."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from flea.models.model import Candidate, Model
from flea.scoring.glucose import FORECAST_RANGE_MG_DL, mg_dl_per
from flea.scoring.scores import SplitScore, measure, worst_where_failed
from flea.settings import Settings
from flea.settings.tasks.blood import RELATIVE_ERROR_LIMITS
from flea_worker.engine.evaluation import Doubles
from flea_worker.engine.thread_pool import ThreadPool
from flea_worker.record import Record
from flea_worker.search.evolution import Evolution
from flea_worker.search.interfaces import Objective
from flea_worker.search.objectives import Examples
from flea_worker.tasks.blood import steil_rebrin
from flea_worker.tasks.blood.objective import WeightedRmse
from flea_worker.tasks.blood.outputs import estimate_mg_dl
from flea_worker.tasks.blood.samples import Samples, inputs_at, sensor_mg_dl, split_samples
from flea_worker.windows import Split


def score_estimates(sticks: Samples, estimates_mg_dl: Doubles) -> SplitScore:
    """Estimates are NaN where a formula failed."""
    true_mg_dl = sticks.blood_mg_dl
    percent = 100 * np.abs(worst_where_failed(true_mg_dl, estimates_mg_dl) - true_mg_dl) / true_mg_dl
    within = tuple(float(np.sum(percent <= limit + 1e-9)) for limit in RELATIVE_ERROR_LIMITS)
    return measure(true_mg_dl, estimates_mg_dl, details={"relative_errors": within})


class BloodProblem:
    def __init__(self, record: Record, settings: Settings, thread_pool: ThreadPool) -> None:
        self._readings, self._settings, self._thread_pool = record.glucose_mg_dl, settings, thread_pool
        self._splits = split_samples(record, settings.blood)

    @cached_property
    def objectives(self) -> Sequence[Objective]:
        """The record is enriched: Steil-Rebrin's estimate stands at each reading without a finger-stick."""
        settings, measured, unmeasured_s = self._settings, self._splits.measured, self._splits.unmeasured_s
        fitted = steil_rebrin.fit(self._readings, measured, settings.seed)
        estimated_mg_dl = np.clip(fitted.blood_mg_dl(self._readings, unmeasured_s), *FORECAST_RANGE_MG_DL)
        times_s = np.concatenate([measured.times_s, unmeasured_s])
        inputs = inputs_at(self._readings, times_s, settings, settings.parsed_grammar.input_names)
        examples = Examples(
            list(inputs.values()),
            np.concatenate([measured.blood_mg_dl, estimated_mg_dl]),
            mg_dl_per(settings.formula_unit),
        )
        return [WeightedRmse(examples, np.arange(len(times_s)) < len(measured), settings, self._thread_pool)]

    def conclude(self, evolutions: Sequence[Evolution], immigrants: Sequence[Candidate]) -> Candidate:
        # A handful of validation finger-sticks cannot tell near twins apart, so the fittest stands.
        return Candidate((evolutions[0].leaders(1)[0],))

    def score(self, model: Model, split: Split) -> SplitScore:
        sticks = self._splits.scored[split]
        return score_estimates(sticks, estimate_mg_dl(model, self._readings, sticks.times_s))

    def fewest_rows(self) -> int:
        return min(map(len, (self._splits.measured, *self._splits.scored.values())))

    def baseline(self, split: Split) -> SplitScore:
        sticks = self._splits.scored[split]
        return score_estimates(sticks, sensor_mg_dl(self._readings, sticks.times_s))
