"""Whether more insulin lowers a model's forecast, and more carbs raise it.

Each is measured by running the model on the same record with every dose, or every meal, a quarter larger. The
readings stay as they were, so this describes the formula, and not what would happen to the patient.
"""

from dataclasses import dataclass, replace

import numpy as np

from flea.language.inputs import Dose
from flea.models.model import Model
from flea.models.scenarios import NOON_MIN, STEADY_MG_DL
from flea.settings.tasks.forecast_inputs import STEP_MIN
from flea_worker.engine.evaluation import Doubles
from flea_worker.record import Record, Series
from flea_worker.tasks.forecast.outputs import all_rows, main_result, raw_result

LARGER = 1.25
STANDARD_DOSES: dict[Dose, float] = {"insulin": 1.0, "carbs": 30.0}
RESPONSE_MINUTES = np.arange(0, 241, STEP_MIN)


def _larger(series: Series) -> Series:
    return Series(series.times_s, series.values * LARGER)


def with_more_insulin(record: Record) -> Record:
    return replace(
        record,
        bolus_u=_larger(record.bolus_u),
        basal_u_per_h=_larger(record.basal_u_per_h),
        long_acting_u=_larger(record.long_acting_u),
    )


def with_more_carbs(record: Record) -> Record:
    return replace(record, carbs_g=_larger(record.carbs_g))


def standard_response(model: Model, dose: Dose) -> Doubles:
    """What a standard dose at noon adds to the forecasts made at `RESPONSE_MINUTES` after it, in mg/dL.

    The readings hold steady at 140 mg/dL, and nothing else is logged.
    """
    noon_s, framing = 60 * NOON_MIN, model.framing
    times_s = noon_s + 60 * np.arange(-framing.history_min, RESPONSE_MINUTES[-1] + 1, STEP_MIN)
    steady = Record("steady", Series(times_s, np.full(len(times_s), STEADY_MG_DL)))
    event = Series(np.array([noon_s]), np.array([STANDARD_DOSES[dose]]))
    dosed = replace(steady, bolus_u=event) if dose == "insulin" else replace(steady, carbs_g=event)
    before, after = (raw_result(model.formula, framing, all_rows(r, framing)) for r in (steady, dosed))
    return after - before


@dataclass(frozen=True)
class Response:
    mean_mg_dl: float  # the change in the forecast, over all the rows
    lowered: float  # the share of rows whose forecast fell
    raised: float


@dataclass(frozen=True)
class Responses:
    insulin: Response
    carbs: Response


def responses(model: Model, record: Record) -> Responses:
    usual, *changed = (
        main_result(model.formula, model.framing, all_rows(version, model.framing))[0]
        for version in (record, with_more_insulin(record), with_more_carbs(record))
    )
    return Responses(
        *(
            Response(float(np.mean(f - usual)), float(np.mean(f < usual)), float(np.mean(f > usual)))
            for f in changed
        )
    )
