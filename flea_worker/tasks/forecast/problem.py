"""Learning and scoring forecasts on one patient's record."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from flea.derivation import unfold
from flea.errors import TooLittleData
from flea.formula import Formula, size
from flea.glucose import LOW_MG_DL, mg_dl_per
from flea.merge import pool_columns
from flea.model import Candidate, Derived, Model, realise
from flea.scores import Score, measure, weighted_f1, worst_where_failed
from flea.settings import Settings
from flea.sums import readable, ridge_weights, sum_of_tree
from flea_worker.engine.evaluation import Doubles
from flea_worker.engine.team import Team
from flea_worker.record import Record
from flea_worker.search.evolution import Evolution
from flea_worker.search.objectives import Examples, FittedSum, row_objective
from flea_worker.search.parts import Objective
from flea_worker.tasks.forecast.calibration import calibrate_interval, calibrate_warning, design
from flea_worker.tasks.forecast.inputs import Inputs, Rows
from flea_worker.tasks.forecast.lows import count_lows
from flea_worker.tasks.forecast.outputs import main_result, run_model, with_result
from flea_worker.tasks.forecast.responses import with_more_carbs, with_more_insulin
from flea_worker.windows import MAX_GAP_S, Split, Windows, count_windows, origins, split_windows

LEAST_WINDOWS = {"train": 100, "validation": 20, "test": 20}
_FINALISTS = 10
_PROBE_ROWS = 512


def check(record: Record, settings: Settings) -> None:
    counts = count_windows(record, settings.horizon, settings.history_min)
    if any(counts[split] < least for split, least in LEAST_WINDOWS.items()):
        found, needed = (", ".join(f"{n} {split}" for split, n in c.items()) for c in (counts, LEAST_WINDOWS))
        raise TooLittleData(
            f"{record.name} has too little data: its usable windows are {found}, and it needs {needed}. "
            f"A window is {settings.history_min} minutes of readings with no gap over {MAX_GAP_S // 60} minutes, "
            f"and a reading {settings.horizon} minutes later. Give a longer record; `flea inspect` shows the gaps."
        )


class ForecastProblem:
    def __init__(self, record: Record, settings: Settings, team: Team) -> None:
        self._record, self._settings, self._team = record, settings, team
        self._scale = mg_dl_per(settings.formula_unit)
        inputs = Inputs(record, settings, origins(record.glucose_mg_dl, settings.history_min))
        self._windows = split_windows(record, settings.horizon, settings.history_min)
        self._rows = {split: Rows(inputs, windows.times_s) for split, windows in self._windows.items()}
        train, validation = self._windows["train"], self._windows["validation"]
        # Training and validation data together: all that may be learnt from.
        self._known = Windows(
            np.concatenate([train.times_s, validation.times_s]),
            np.concatenate([train.target_mg_dl, validation.target_mg_dl]),
        )
        self._known_rows = Rows(inputs, self._known.times_s)
        self._aim_mg_dl = self._known.target_mg_dl  # what weights are fitted to

    @cached_property
    def objectives(self) -> Sequence[Objective]:
        names = self._settings.parsed_grammar.input_names
        examples = Examples(
            columns=[self._rows["train"][name] for name in names],
            target_mg_dl=self._windows["train"].target_mg_dl,
            mg_dl_per_unit=self._scale,
            by_class=True,
            probes=[[probe[name] for name in names] for probe in self._probes],
        )
        return [row_objective(examples, self._settings, self._team)]

    @cached_property
    def _probes(self) -> list[Inputs]:
        """Some training rows as they are, with more insulin, and with more carbs."""
        if not self._settings.response_penalty:
            return []
        train_s, record = self._windows["train"].times_s, self._record
        times_s = train_s[:: -(-len(train_s) // _PROBE_ROWS)]
        versions = (record, with_more_insulin(record), with_more_carbs(record))
        return [Inputs(version, self._settings, times_s) for version in versions]

    def follow(self, merged: Candidate | None) -> None:
        """Aim between the real targets and the merged model's forecasts: the nearer to those, the less data.

        A patient's habits drift, and what holds for everyone drifts less.
        """
        self._aim_mg_dl, borrowed = self._known.target_mg_dl, self._settings.borrowed_windows
        if merged and borrowed:
            theirs, failed = main_result(self._formula(merged.equations[0]), self._settings, self._known_rows)
            share = np.where(failed, 0, borrowed / (borrowed + len(self._known)))
            self._aim_mg_dl = self._aim_mg_dl + share * (theirs - self._aim_mg_dl)
        if isinstance(objective := self.objectives[0], FittedSum):
            objective.aim_at(self._aim_mg_dl[: len(self._windows["train"])])

    def conclude(self, evolutions: Sequence[Evolution], immigrants: Sequence[Candidate]) -> Candidate:
        settings, fitted = self._settings, bool(self._settings.parsed_grammar.weighted)
        # The paper's search reports its fittest individual, whatever validation data would say.
        chosen = max(evolutions[0].leaders(_FINALISTS if fitted else 1), key=self._merit)
        forecast_mg_dl, _ = main_result(self._formula(chosen), settings, self._known_rows)
        inputs = with_result(self._known_rows, forecast_mg_dl)
        held_out = np.arange(len(self._known)) >= len(self._windows["train"])
        others = [candidate.calibration for candidate in immigrants if candidate.calibration]
        calibration = {
            **calibrate_interval(inputs, self._known.target_mg_dl - forecast_mg_dl, held_out),
            **calibrate_warning(inputs, self._known, settings.low_sensitivity, others),
        }
        refit = self._robust_fit(chosen, self._aim_mg_dl) if fitted else None
        return Candidate((replace(chosen, weights=readable(refit[0])) if refit else chosen,), calibration)

    def score(self, model: Model, split: Split) -> Score:
        windows, result = self._windows[split], run_model(model, self._rows[split])
        inside = (result.lower_mg_dl <= windows.target_mg_dl) & (windows.target_mg_dl <= result.upper_mg_dl)
        return measure(
            windows.target_mg_dl,
            np.where(result.failed, np.nan, result.forecast_mg_dl),
            lows=count_lows(windows, result.low_warning, self._settings.horizon),
            covered=int(inside.sum()) if model.side else None,
        )

    def baseline(self, split: Split) -> Score:
        windows, now_mg_dl = self._windows[split], self._rows[split].now_mg_dl
        lows = count_lows(windows, now_mg_dl < LOW_MG_DL, self._settings.horizon)
        return measure(windows.target_mg_dl, now_mg_dl, lows=lows)

    def pool(self, candidates: Sequence[Candidate]) -> tuple[float, ...]:
        terms = pool_columns(candidates, self._settings)
        fit = self._robust_fit(candidates[0].equations[0], self._known.target_mg_dl) if terms else None
        if fit is None:
            return ()
        columns = np.vstack(
            [design(terms, self._known_rows, len(self._known)), self._known.target_mg_dl / self._scale]
        )
        columns *= np.sqrt(fit[1] / len(self._known))
        products = (columns @ columns.T)[np.triu_indices(len(columns))]
        return tuple(products.tolist()) if np.isfinite(products).all() else ()

    def _formula(self, equation: Derived) -> Formula:
        return realise(Candidate((equation,)), self._settings).formula

    def _merit(self, equation: Derived) -> float:
        """F1 on validation data, less the search's price for size."""
        formula, true_mg_dl = self._formula(equation), self._windows["validation"].target_mg_dl
        forecast_mg_dl, failed = main_result(formula, self._settings, self._rows["validation"])
        f1 = weighted_f1(true_mg_dl, worst_where_failed(true_mg_dl, np.where(failed, np.nan, forecast_mg_dl)))
        return f1 - self._settings.size_penalty * size(formula)

    def _robust_fit(self, equation: Derived, aim_mg_dl: Doubles) -> tuple[Doubles, Doubles] | None:
        """Huber regression on all the known rows: the weights and each row's, or None if a term overflows."""
        settings, rows = self._settings, len(self._known)
        grammar, huber = settings.parsed_grammar, settings.huber_mg_dl / self._scale
        parts = sum_of_tree(grammar, unfold(grammar, equation.choices, settings.max_depth))
        terms = design(parts.terms, self._known_rows, rows)
        fixed = design(parts.fixed, self._known_rows, rows).sum(axis=0)
        if not (np.isfinite(terms).all() and np.isfinite(fixed).all()):
            return None
        aim, real = aim_mg_dl / self._scale - fixed, self._known.target_mg_dl / self._scale - fixed
        row_weights = np.ones(rows)
        for _ in range(6):
            weights = ridge_weights((terms * row_weights) @ terms.T, terms @ (row_weights * aim))
            row_weights = huber / np.maximum(np.abs(real - weights @ terms), huber)
        return weights, row_weights
