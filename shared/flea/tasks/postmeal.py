"""The postmeal task: the course of glucose over the two hours after a meal."""

from typing import TYPE_CHECKING, Annotated

from pydantic import Field

from flea.tasks import InputSpec, Section, Task

if TYPE_CHECKING:
    from flea.settings import Framing

STEP_MIN = 15
STEPS = 8
MAX_CLUSTERS = 15
LEAST_CLUSTER = 5  # a centre leaves the worker, so it is never the mean of fewer segments
# The two inputs that an equation's own results replace after the first step.
GLUCOSE, RISE = "G(t)", "dG15"


class Options(Section):
    """The `[postmeal]` table of the settings."""

    min_carbs_g: Annotated[float, Field(ge=0, le=200)] = 0.0  # a smaller entry is no meal
    max_change: Annotated[float, Field(ge=0.05, le=10)] = 0.25  # in one step, as a share of the value before
    # What a segment that breaks max_change, but not twice that, counts for in learning. It is never scored.
    steep_share: Annotated[float, Field(ge=0, le=1)] = 0.0
    require_wearables: bool = False  # drop a segment if a wearable that is in use was off before the meal
    meals_per_cluster: Annotated[int, Field(ge=LEAST_CLUSTER, le=100_000)] = 40
    max_clusters: Annotated[int, Field(ge=1, le=MAX_CLUSTERS)] = MAX_CLUSTERS
    pooling: Annotated[float, Field(ge=0, le=1)] = 0.0  # what a meal of another cluster counts for
    # For grammars with weights. Each is divided by the number of meals, so it fades as they add up.
    shrinkage_meals: Annotated[float, Field(ge=0, le=1000)] = 0.0  # how hard weights are pulled towards 0
    weight_cost_meals: Annotated[float, Field(ge=0, le=1000)] = 0.0  # share of the loss that a weight adds


def _inputs(framing: "Framing") -> dict[str, InputSpec]:
    unit = framing.formula_unit
    specs = [
        InputSpec(GLUCOSE, "state", unit, "glucose at this step of the course", "glucose"),
        InputSpec(RISE, "state", unit, "rise in glucose over the step before", "glucose"),
        InputSpec("BI(t)", "insulin", "U/h", "basal insulin, from a pump or long-acting", "insulin"),
        InputSpec("IB(t)", "insulin", "U/h", "boluses being absorbed, after Berger", "bolus"),
        InputSpec("IB(t-30)", "insulin", "U/h", "boluses being absorbed 30 min before", "bolus"),
        InputSpec("Fch(t)", "carbs", "g", "carbs being absorbed, after Bateman", "carbs"),
        InputSpec("Fch(t-30)", "carbs", "g", "carbs being absorbed 30 min before", "carbs"),
        InputSpec("usual", "routine", unit, "mean glucose at this time of day, over four weeks", "glucose"),
        InputSpec("usual_rise", "routine", unit, "mean rise in a step at this time of day", "glucose"),
        InputSpec("hours", "routine", "h", "time since the meal", "clock"),
        InputSpec("morning", "routine", "", "time of day, a sine from 1 at 06:00 to -1 at 18:00", "clock"),
    ]
    if framing.wearables:
        specs += [
            InputSpec("HR(t)", "wearables", "bpm", "heart rate over 30 min, above the day's", "heart rate"),
            InputSpec("S(t)", "wearables", "steps/min", "pace of steps over 30 min", "steps"),
            InputSpec("C(t)", "wearables", "kcal/min", "calories burnt over 30 min", "calories"),
        ]
    return {spec.name: spec for spec in specs}


TASK = Task(
    name="postmeal",
    question="the course of glucose over the two hours after a meal",
    score_name="mean RMSE",
    score_unit="mg/dL",
    higher_is_better=False,
    baseline_name="persistence",
    score=lambda score: score.details["mean_rmse"][0],
    inputs=_inputs,
    optional_families=("wearables",),
    presets={
        "paper": {
            "grammar": "postmeal_paper.bnf",
            "search": "dsge",
            "wearables": True,
            "max_nodes": 100,
            "postmeal": {"require_wearables": True},
        },
        "default": {
            "grammar": "postmeal.bnf",
            "search": "dsge",
            "wearables": True,
            "population": 60,
            "generations": 60,
            "migration_interval": 20,
            "max_nodes": 100,
            "size_penalty": 0.001,
            "postmeal": {
                "meals_per_cluster": 25,
                "pooling": 0.25,
                "steep_share": 0.3,
                "shrinkage_meals": 10,
                "weight_cost_meals": 2,
            },
        },
    },
    max_equations=MAX_CLUSTERS,
    centre_size=STEPS + 1,
)
