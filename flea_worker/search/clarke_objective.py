"""The two measures of Joedicke et al.'s MOGE: RMSE, and 100·E + 10·D + C over the Clarke grid's zones."""

import numpy as np

from flea.scoring.glucose import FORECAST_RANGE_MG_DL
from flea.settings import Settings
from flea_worker.engine.code import with_numbers
from flea_worker.engine.evaluation import Doubles, run_table_block
from flea_worker.engine.interpreter import Stack
from flea_worker.engine.jit import bare_kernel
from flea_worker.engine.lanes import (
    VECTOR_BYTES,
    Lanes,
    address_of,
    claim,
    lanewise,
    load,
    splat,
    times_plus,
    total,
)
from flea_worker.engine.least_squares import fit
from flea_worker.engine.operators import clip, multiply, nan_unless_finite, subtract
from flea_worker.engine.ragged import Ints, Ragged
from flea_worker.engine.table import Floats, Table
from flea_worker.engine.thread_pool import ThreadPool
from flea_worker.search.interfaces import Losses
from flea_worker.search.objectives import Examples, FittedSum, RowObjective

ZONE_PENALTIES = (0.0, 0.0, 1.0, 10.0, 100.0)  # A to E

_LEAST_MG_DL, _MOST_MG_DL = FORECAST_RANGE_MG_DL


@lanewise
def _penalty(r: Lanes, p: Lanes) -> Lanes:
    """Reference and forecast in mg/dL. `error_grids.clarke_zones` is its plain twin. A later zone wins."""
    a, _, c, d, e = ZONE_PENALTIES
    cost = p.where(">=", 70, p.where("<", 180, r.where("<", 70, d, r.where(">", 240, d, a)), a), a)
    cost = r.where(">", 70, p.where(">", r + 110, c, cost), cost)
    cost = r.where(">=", 130, r.where("<=", 180, (p * 5).where("<", r * 7 - 910, c, cost), cost), cost)
    cost = (abs(p - r) * 5).where("<=", r, a, cost)
    cost = r.where("<=", 70, p.where(">=", 180, e, cost), cost)
    return r.where(">=", 180, p.where("<=", 70, e, cost), cost)


@bare_kernel
def _both_measures(
    programs: Ragged,
    table: Table,
    target_mg_dl: Floats,
    weight: Floats,
    mg_dl_per_unit: float,
    out: Doubles,
    counter: Ints,
    stack: Stack,
) -> None:
    """out[program] gains the weighted sum of squared errors and the penalty, from one run of the formula."""
    targets, weights = address_of(target_mg_dl), address_of(weight)
    real = address_of(table.real)
    while True:
        program = claim(counter)
        if program >= len(out):
            return
        first, last = programs.starts[program], programs.starts[program + 1]
        for block in range(len(table.blocks)):
            address, step, offset, vectors = run_table_block(
                programs.values, first, last, table, block, stack
            )
            squares = penalties = splat(0.0)
            for i in range(vectors):
                x, at = load(address + i * step), offset + i * VECTOR_BYTES
                forecast = clip(multiply(x, mg_dl_per_unit), _LEAST_MG_DL, _MOST_MG_DL)
                error = nan_unless_finite(x, subtract(forecast, load(targets + at)))
                squares = times_plus(multiply(error, error), load(weights + at), squares)
                penalties = times_plus(_penalty(load(targets + at), forecast), load(real + at), penalties)
            out[program, 0] += total(squares)
            out[program, 1] += total(penalties)
            if not np.isfinite(out[program, 0]):
                break


def _with_weights(programs: Ragged, fitted: FittedSum) -> Ragged:
    fits = fit(programs, fitted.cache)
    return with_numbers(programs, fits.weights[fits.terms.spans[:, 2] == 1])


class ClarkeObjective(RowObjective):
    """If the grammar has weights, the first measure is the robust RMSE that every search of it uses, and the
    penalty is that of the fitted formula."""

    measures = 2

    def __init__(self, examples: Examples, settings: Settings, thread_pool: ThreadPool) -> None:
        super().__init__(examples, thread_pool, by_class=False)
        self._target_mg_dl = self.table.arrange(examples.target_mg_dl)
        self._fitted: FittedSum | None = None
        if settings.parsed_grammar.weighted:
            self._fitted = FittedSum(examples, settings, thread_pool)
            self._fitted.row_weights = self.row_weights  # one array, since a task may reweigh the rows

    def losses(self, programs: Ragged) -> Losses:
        out, scale = np.zeros((programs.rows, 2)), float(self._examples.mg_dl_per_unit)
        whole = _with_weights(programs, self._fitted) if self._fitted else programs
        self.thread_pool.run(
            _both_measures, whole, self.table, self._target_mg_dl, self.row_weights, scale, out
        )
        out[:, 0] = np.sqrt(out[:, 0] / float(self.row_weights.sum()))
        if self._fitted:
            out[:, 0] = np.where(np.isfinite(out[:, 0]), self._fitted.losses(programs)[:, 0], np.nan)
        return out

    def weights(self, program: Ragged) -> tuple[float, ...]:
        return self._fitted.weights(program) if self._fitted else ()

    def score(self, program: Ragged) -> float:
        return self._fitted.score(program) if self._fitted else super().score(program)

    def adapt(self, program: Ragged | None) -> None:
        if self._fitted:
            self._fitted.adapt(program)
