"""A forecast's parts over one of the patient's own days."""

import numpy as np

from flea.models.model import Model
from flea.models.parts import terms_by_part
from flea.pages import Chart, Units
from flea.pages.part_charts import day_chart
from flea_worker.record import Record
from flea_worker.report.days import day_numbers, day_text
from flea_worker.report.traces import after_gaps
from flea_worker.tasks.forecast.inputs import Rows, inputs_of_record
from flea_worker.tasks.forecast.outputs import part_sizes


def parts_of_a_day(model: Model, record: Record, units: Units) -> Chart | None:
    """The latest full day."""
    framing = model.framing
    if framing.task != "forecast" or not terms_by_part(model.formula, framing):
        return None
    inputs = inputs_of_record(record, framing)
    days = day_numbers(record, inputs.times_s)
    every, counts = np.unique(days, return_counts=True)
    day = int(every[counts >= 0.8 * np.median(counts)][-1])
    times_s = inputs.times_s[days == day]
    sizes = part_sizes(model, Rows(inputs, times_s))
    hours, gaps = (times_s + record.offsets_s(times_s)) % 86_400 / 3600, after_gaps(times_s)
    broken = {part: np.insert(size.astype(np.float64), gaps, np.nan) for part, size in sizes.items()}
    return day_chart(f"The parts on {day_text(day)}", np.insert(hours, gaps, np.nan), broken, units)
