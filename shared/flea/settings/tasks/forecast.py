"""The forecast task: glucose at the horizon."""

from flea.settings.tasks.forecast_inputs import forecast_inputs
from flea.settings.tasks.task import Task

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
    inputs=forecast_inputs,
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
