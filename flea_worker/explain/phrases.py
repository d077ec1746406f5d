"""What every form of explanation says of a model."""

from flea.language.formula import Formula
from flea.language.inputs import InputSpec
from flea.language.simplify import rounded, simplify
from flea.models.model import MERGED, Model
from flea.settings.tasks import inputs_of, postmeal

SIDE_MEANINGS = {
    "below": "The 90% interval starts this many mg/dL below the forecast, or at it if this is negative.",
    "above": "The 90% interval ends this many mg/dL above the forecast, or at it if this is negative.",
    "low_odds": "The log-odds that glucose is under 70 mg/dL at the horizon.",
    "low_threshold": "The low warning sounds when low_odds reaches this.",
    "low_episodes": "The warning was calibrated on this many of the patient's lows. No forecast uses it.",
}


def readable_form(formula: Formula) -> Formula:
    return rounded(simplify(formula))


def result_name(model: Model) -> str:
    """The left-hand side of the model's equations."""
    framing = model.framing
    minutes = postmeal.STEP_MIN if framing.task == "postmeal" else framing.horizon
    return "blood(t)" if framing.task == "blood" else f"G(t+{minutes})"


def used_inputs(model: Model) -> list[InputSpec]:
    used = set(model.input_names)
    return [spec for spec in inputs_of(model.framing).values() if spec.name in used]


def summary(model: Model) -> list[str]:
    """Sentences on what the model answers, where it came from and how its formula is used."""
    framing = model.framing
    if framing.task == "forecast":
        sentences = [f"This model forecasts glucose {framing.horizon} minutes ahead."]
    elif framing.task == "postmeal":
        sentences = [
            "This model forecasts the two hours after a meal.",
            f"An equation gives glucose {postmeal.STEP_MIN} minutes on, and is applied {postmeal.STEPS} "
            f"times, with {postmeal.GLUCOSE} and {postmeal.RISE} taken from its own results.",
        ]
    else:
        ahead_min = framing.blood.look_ahead_min
        sentences = [
            "This model estimates blood glucose from the sensor.",
            f"It is retrospective: its window reaches {ahead_min} minutes past the moment."
            if ahead_min
            else "It is past-only: it reads nothing after the moment.",
        ]
    if len(model.equations) > 1:
        sentences.append("A meal takes the equation whose centre is nearest to the two hours before it.")
    if framing.what_if and framing.task != "blood":
        sentences.append("It is a what-if: its inputs include what was recorded after the forecast.")
    if model.origin == MERGED:
        sentences.append("It was merged from the workers' fits.")
    elif model.origin:
        sentences.append(f"It was evolved on the record of {model.origin}.")
    return [
        *sentences,
        f"Glucose in its formulas is in {framing.formula_unit}. Results are kept within 40-400 mg/dL.",
    ]
