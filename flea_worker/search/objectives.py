"""Objectives for tasks that ask one value of each row: weighted F1, RMSE, and robustly fitted sums."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flea.language.sums import readable, responses_amiss
from flea.scoring.glucose import CLASS_EDGES_MG_DL, FORECAST_RANGE_MG_DL, classify
from flea.settings import Settings
from flea_worker.engine.code import with_numbers
from flea_worker.engine.confusions import confusions, f1_scores
from flea_worker.engine.evaluation import Doubles, squared_errors, values
from flea_worker.engine.least_squares import fit
from flea_worker.engine.ragged import Ragged
from flea_worker.engine.table import make_table
from flea_worker.engine.term_cache import TermCache
from flea_worker.engine.thread_pool import ThreadPool
from flea_worker.search.interfaces import Losses
from flea_worker.search.weight_ranges import WeightRanges

_REWEIGHTINGS = 3
_ROUNDING_MG_DL = 0.05  # forecasts are given to a tenth, so one this far under an edge is on it


@dataclass(frozen=True)
class Examples:
    """Rows to learn from."""

    columns: Sequence[NDArray[Any]]  # one for each of the grammar's `input_names`
    target_mg_dl: Doubles
    mg_dl_per_unit: float  # of the formulas' result
    row_weights: Doubles | None = None  # for errors; F1 ignores them
    by_class: bool = False  # whether the task's score is weighted F1, and not RMSE
    # None, or a few rows three times over: as they are, with more insulin and with more carbs.
    probes: Sequence[Sequence[NDArray[Any]]] = ()


class RowObjective:
    """The loss is 1 - F1 if `by_class`, and otherwise the RMSE in mg/dL."""

    measures = 1

    def __init__(self, examples: Examples, thread_pool: ThreadPool, *, by_class: bool) -> None:
        self._examples, self._by_class, self.thread_pool = examples, by_class, thread_pool
        target_mg_dl, scale = examples.target_mg_dl, examples.mg_dl_per_unit
        self.table = make_table(examples.columns, len(target_mg_dl), classify(target_mg_dl))
        self.target = self.table.arrange(target_mg_dl / scale)
        self.row_weights = self.table.real.copy()
        if examples.row_weights is not None:
            self.row_weights *= self.table.arrange(examples.row_weights)
        self.edges = ((np.array(CLASS_EDGES_MG_DL) - _ROUNDING_MG_DL) / scale).astype(np.float32)
        self.bounds = (FORECAST_RANGE_MG_DL[0] / scale, FORECAST_RANGE_MG_DL[1] / scale)

    def f1(self, programs: Ragged) -> Doubles:
        return f1_scores(confusions(programs, self.table, self.edges, self.thread_pool))

    def rmse_mg_dl(self, programs: Ragged) -> Doubles:
        errors = squared_errors(
            programs, self.table, self.target, self.row_weights, self.bounds, self.thread_pool
        )
        rmse: Doubles = np.sqrt(errors / float(self.row_weights.sum())) * self._examples.mg_dl_per_unit
        return rmse

    def losses(self, programs: Ragged) -> Losses:
        return (1 - self.f1(programs) if self._by_class else self.rmse_mg_dl(programs))[:, None]

    def weights(self, program: Ragged) -> tuple[float, ...]:
        return ()

    def score(self, program: Ragged) -> float:
        return float((self.f1 if self._examples.by_class else self.rmse_mg_dl)(program)[0])

    def with_weights(self, program: Ragged) -> Ragged:
        return with_numbers(program, self.weights(program))

    def adapt(self, program: Ragged | None) -> None:
        pass


class FittedSum(RowObjective):
    """For grammars with weights, which least squares fits to each formula.

    Huber's loss is reached by reweighting: each round, rows that the best formula so far misses by more than
    `huber_mg_dl` count for less. Within a round the weights stand, so inner products can be cached.
    """

    def __init__(self, examples: Examples, settings: Settings, thread_pool: ThreadPool) -> None:
        super().__init__(examples, thread_pool, by_class=False)
        self._response_penalty = settings.response_penalty
        self._huber = settings.huber_mg_dl / examples.mg_dl_per_unit
        probe_rows = len(examples.probes[0][0]) if examples.probes and examples.columns else 0
        groups = np.arange(len(examples.probes)).repeat(probe_rows)
        probe = make_table(
            [np.concatenate(copies) for copies in zip(*examples.probes, strict=True)], len(groups), groups
        )
        most_parts, range_of = (
            (settings.max_nodes + 1) // 2,
            WeightRanges(settings).of_term if settings.signs else None,
        )
        self.cache = TermCache(self.table, self.target, probe, most_parts, thread_pool, range_of)
        self._total_weight = 1.0
        self._aim = self.target
        self.node_price = 0.0  # a share of the loss, beyond the settings' size penalty
        # Distillation: targets blended with a teacher's forecasts have less noise, and so a smaller error.
        # Adding the difference back keeps the size penalty, a share of the loss, as strong as on real ones.
        self._spared = 0.0
        self.adapt(None)

    def losses(self, programs: Ragged) -> Losses:
        fits, scale = fit(programs, self.cache), self._examples.mg_dl_per_unit
        rmse = np.sqrt((np.maximum(fits.errors, 0) + self._spared) / self._total_weight) * scale
        amiss = responses_amiss(fits.means * scale) if fits.means.shape[1] > 1 else 0
        prices = 1 + self._response_penalty * amiss + self.node_price * programs.lengths + fits.cancelling
        losses: Losses = (rmse * prices)[:, None]
        return losses

    def weights(self, program: Ragged) -> tuple[float, ...]:
        fits = fit(program, self.cache)
        return readable(fits.weights[fits.terms.spans[:, 2] == 1])

    def score(self, program: Ragged) -> float:
        return super().score(self.with_weights(program))

    def aim_at(self, target_mg_dl: Doubles) -> None:
        """Fit to these values from the next round on. Row weights and scores still go by the real ones."""
        self._aim = self.table.arrange(target_mg_dl / self._examples.mg_dl_per_unit)

    def adapt(self, program: Ragged | None) -> None:
        row_weights, self._spared = self.row_weights, 0.0
        self.cache.weigh(self._aim, row_weights)
        for _ in range(_REWEIGHTINGS if program else 0):
            assert program is not None
            forecasts = self.table.arrange(
                values(self.with_weights(program), self.table, self.thread_pool)[0]
            )
            if not np.isfinite(forecasts).all():
                break
            misses = np.abs(forecasts - self.target)
            row_weights = self.row_weights * self._huber / np.maximum(misses, self._huber)
            self._spared = max(float((row_weights * (misses**2 - (forecasts - self._aim) ** 2)).sum()), 0.0)
            self.cache.weigh(self._aim, row_weights)
        self._total_weight = float(row_weights.sum())
