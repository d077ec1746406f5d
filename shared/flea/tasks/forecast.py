"""The forecast task: glucose at the horizon."""

from typing import TYPE_CHECKING

from flea.tasks import InputSpec, Task

if TYPE_CHECKING:
    from flea.settings import Framing

STEP_MIN = 5


def lag_name(symbol: str, minutes: int) -> str:
    return f"{symbol}(t{minutes:+})" if minutes else f"{symbol}(t)"


def _inputs(framing: "Framing") -> dict[str, InputSpec]:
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
    return {spec.name: spec for spec in specs}


TASK = Task(
    name="forecast",
    question="glucose at the horizon",
    score_name="weighted F1",
    score_unit="",
    higher_is_better=True,
    baseline_name="persistence",
    score=lambda score: score.f1,
    inputs=_inputs,
    optional_families=("bateman", "wearables"),
    presets={
        "paper": {"grammar": "paper.bnf", "search": "ge", "formula_unit": "mmol/L"},
        "default": {"grammar": "paper.bnf", "search": "ge", "formula_unit": "mmol/L"},
    },
)
