"""The forecast task: glucose at the horizon."""

from flea.language.inputs import InputSpec
from flea.settings.framing import Framing
from flea.settings.tasks.task import Task

STEP_MIN = 5


def lag_name(symbol: str, minutes: int) -> str:
    return f"{symbol}(t{minutes:+})" if minutes else f"{symbol}(t)"


def _inputs(framing: Framing) -> dict[str, InputSpec]:
    unit = framing.formula_unit
    past = range(STEP_MIN, framing.history_min + 1, STEP_MIN)
    specs = [InputSpec("G(t)", "G", unit, "glucose now", "glucose")]
    specs += [InputSpec(lag_name("G", -m), "G", unit, f"glucose {m} min ago", "glucose") for m in past]
    specs += [
        InputSpec(f"dG{m}", "dG", unit, f"rise in glucose over the last {m} min", "glucose") for m in past
    ]
    for m in range(0, framing.horizon + 1, STEP_MIN):
        when = f"in {m} min" if m else "now"
        specs.append(InputSpec(lag_name("I", m), "I", "mU/L", f"plasma insulin {when}", "insulin"))
        specs.append(InputSpec(lag_name("C", m), "C", "g/min", f"gut absorption of carbs {when}", "carbs"))
        if framing.bateman:
            specs.append(
                InputSpec(lag_name("B", m), "bateman", "U", f"Bateman-smoothed boluses {when}", "bolus")
            )
    specs += [
        InputSpec("excess", "level", unit, "glucose above its mean of the last day", "glucose"),
        InputSpec("swing", "level", unit, "mean five-minute move of glucose over the last hour", "glucose"),
        *(
            InputSpec(
                f"carry{m}", "carry", "", f"multiple of a {m}-min rise that has lately followed it", "glucose"
            )
            for m in (10, 30)
        ),
        InputSpec("IOB", "insulin", "U", "bolus insulin on board", "bolus"),
        InputSpec("IOB_new", "insulin", "U", "bolus insulin of about the last 40 min", "bolus"),
        InputSpec("IOB_acting", "insulin", "U", "bolus insulin on board that has begun to act", "bolus"),
        InputSpec("basal_now", "basal", "U/h", "basal rate above its mean of three days", "basal"),
        InputSpec(
            "basal_extra", "basal", "U", "basal insulin on board above its mean of three days", "basal"
        ),
        InputSpec(
            "boluses", "boluses", "", "number of boluses in about the last 40 min, of any size", "bolus"
        ),
        InputSpec(
            "boluses_90", "boluses", "", "number of boluses in about the last 90 min, of any size", "bolus"
        ),
        InputSpec("COB", "carbs", "g", "carbs on board", "carbs"),
        InputSpec("COB_new", "carbs", "g", "carbs of about the last 30 min", "carbs"),
        InputSpec("clock_sin", "clock", "", "time of day: 1 at 06:00 and -1 at 18:00", "clock"),
        InputSpec("clock_cos", "clock", "", "time of day: 1 at midnight and -1 at noon", "clock"),
    ]
    if framing.what_if:
        specs += [
            InputSpec(
                "bolus_ahead", "planned", "U", "bolus insulin absorbed from now to the horizon", "bolus"
            ),
            InputSpec("carbs_ahead", "planned", "g", "carbs absorbed from now to the horizon", "carbs"),
        ]
    if framing.wearables:
        specs += [
            InputSpec("pulse", "wearables", "bpm", "recent heart rate above its daily mean", "heart rate"),
            InputSpec("steps", "wearables", "steps/min", "recent pace of steps", "steps"),
            InputSpec("burn", "wearables", "kcal/min", "recent rate of burning calories", "calories"),
        ]
    return {spec.name: spec for spec in specs}


_SPREAD = "w + w * F + w * abs(dG5) + w * swing + w * boluses"
_LOW_ODDS = (
    "w + w * plog(F) + w * plog(G(t)) + w * dG5 + w * swing"
    " + w * plog(G(t)) * swing + w * tanh(IOB / 3) + w * tanh(COB / 20) + w * clock_sin + w * clock_cos"
)

TASK = Task(
    name="forecast",
    question="glucose at the horizon",
    score_name="weighted F1",
    score_unit="",
    higher_is_better=True,
    baseline_name="persistence",
    score=lambda score: score.f1,
    inputs=_inputs,
    optional_families=("bateman", "planned", "wearables"),
    presets={
        "paper": {"grammar": "paper.bnf", "search": "ge", "formula_unit": "mmol/L"},
        "default": {
            "grammar": "default.bnf",
            "search": "structured",
            "generations": 300,
            "migration_interval": 30,
            "crossover": 0.1,
            "mutation": 0.3,
            "max_nodes": 100,
            "size_penalty": 3e-5,
            "merge": True,
            "borrowed_windows": 3000,
            "response_penalty": 0.0015,
        },
    },
    side_formulas={
        "below": _SPREAD,  # from the forecast down to the 90% interval's lower end, in mg/dL
        "above": _SPREAD,
        "low_odds": _LOW_ODDS,  # the log-odds of a low at the horizon
        "low_threshold": "w",  # the log-odds at which the warning sounds
        "low_episodes": "w",  # how many of the patient's own lows the warning was calibrated on
    },
)
