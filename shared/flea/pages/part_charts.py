"""What a forecast's formula does, in pictures: each part, a day, and the response to a unit and a meal."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from flea.language.formula import input_names
from flea.models.model import Model
from flea.models.parts import Part
from flea.models.scenarios import NOON_MIN, STEADY_MG_DL, Scenario, Values, parts_in
from flea.pages.charts import Axis, Chart, series_colour
from flea.pages.scoring import COLOURS, Role
from flea.pages.units import Units

_POINTS = 49
_NOON = Scenario(np.full(_POINTS, float(NOON_MIN)))
_MEALS = ((450, 45.0), (750, 60.0), (1140, 70.0))  # (minute of the day, grams)
_HOURS = [(float(hour), f"{hour:02}:00") for hour in range(0, 24, 6)]


@dataclass(frozen=True)
class PartCharts:
    parts: list[Chart]
    day: Chart
    responses: list[Chart]
    steady: str  # the glucose that they assume, with its unit


def part_charts(models: Mapping[Role, Model], units: Units, day: Chart | None = None) -> PartCharts | None:
    """The first model leads. `day` takes the place of a made-up day. None unless the leader has parts."""
    shown = {role: model for role, model in models.items() if parts_in(model, _NOON)}
    if next(iter(models)) not in shown:
        return None

    def chart(title: str, across: str, x: Values, scenario: Scenario, part: Part | None = None) -> Chart:
        """One part, or else all that the scenario's events add."""
        curves = {}
        for role, model in shown.items():
            found, without = (parts_in(model, s) or {} for s in (scenario, replace(scenario, events={})))
            moved = found[part] if part else np.sum([found[p] - without[p] for p in found], axis=0)
            curves[role] = moved / units.mg_dl
        drawn = Chart(title, Axis.between(across, x[0], x[-1]), _adds(list(curves.values()), units))
        for role, curve in curves.items():
            drawn.line(x, curve, COLOURS[role], f"{role.capitalize()} model" if len(shown) > 1 else "")
        return drawn

    rate, level, units_u, grams, hours, usual, since = (
        np.linspace(*ends, _POINTS)
        for ends in ((-3, 3), (50, 300), (0, 10), (0, 120), (0, 24), (-20, 20), (0, 240))
    )
    name, scale = units.name, units.mg_dl
    rising = replace(_NOON, glucose_mg_dl=lambda minutes: STEADY_MG_DL + rate * (minutes - NOON_MIN))
    dosed = replace(_NOON, events={"bolus_u": [(NOON_MIN - 45, units_u)]})
    fed = replace(_NOON, events={"carbs_g": [(NOON_MIN - 30, grams)]})
    parts = [
        chart("Trend", f"steady rise, {name} a minute", rate / scale, rising, "trend"),
        chart(
            "Level", f"glucose, {name}", level / scale, replace(_NOON, glucose_mg_dl=lambda _: level), "level"
        ),
        chart("Insulin", "bolus 45 minutes ago, U", units_u, dosed, "insulin"),
        chart("Carbs", "meal 30 minutes ago, g", grams, fed, "carbs"),
    ]
    read = {name for model in shown.values() for name in input_names(model.formula)}
    if "usual_rise" in read:
        across = f"the patient's usual rise at this time of day, {name}"
        parts.append(chart("Clock", across, usual / scale, replace(_NOON, usual_rise_mg_dl=usual), "clock"))
    if "usual_rise" not in read or read & {"clock_sin", "clock_cos"}:
        parts.append(chart("Clock", "hour of the day", hours, Scenario(60 * hours), "clock"))
    responses = [
        chart(f"Response to {what}", "minutes after it", since, Scenario(NOON_MIN + since, events=events))
        for what, events in (
            ("one unit of insulin", {"bolus_u": [(NOON_MIN, 1.0)]}),
            ("a meal of 30 g", {"carbs_g": [(NOON_MIN, 30.0)]}),
        )
    ]
    day = day or _made_up_day(next(iter(shown.values())), units)
    return PartCharts(parts, day, responses, f"{units.glucose(STEADY_MG_DL)} {name}")


def day_chart(title: str, hours: Values, parts_mg_dl: Mapping[Part, Values], units: Units) -> Chart:
    curves = {part: values / units.mg_dl for part, values in parts_mg_dl.items()}
    chart = Chart(title, Axis("", 0, 24, _HOURS), _adds(list(curves.values()), units))
    for index, (part, curve) in enumerate(curves.items()):
        chart.line(hours, curve, series_colour(index), part.capitalize())
    return chart


def _adds(curves: Sequence[Values], units: Units) -> Axis:
    return Axis.around(
        f"added to the forecast ({units.name})", np.concatenate([[0, 1 / units.mg_dl], *curves])
    )


def _made_up_day(model: Model, units: Units) -> Chart:
    def glucose_mg_dl(minutes: Values) -> Values:
        passed = [(np.maximum(minutes - minute, 0) / 70, grams) for minute, grams in _MEALS]
        return 110 + np.asarray(
            sum(1.2 * grams * x**2 * np.exp(2 - 2 * x) for x, grams in passed), np.float64
        )

    minutes = np.arange(0.0, 1440, 5)
    events = {"carbs_g": _MEALS, "bolus_u": [(minute, grams / 10) for minute, grams in _MEALS]}
    title = "The parts over a made-up day, with meals and boluses at 07:30, 12:30 and 19:00"
    return day_chart(
        title, minutes / 60, parts_in(model, Scenario(minutes, glucose_mg_dl, events)) or {}, units
    )
