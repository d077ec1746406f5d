"""Rounds and results as lines of text, for the log and the terminal."""

from itertools import compress

import numpy as np

from flea.models import wording
from flea.models.model import MERGED
from flea.scoring.alarms import pooled_lows, trend_alarm
from flea.settings import Settings
from flea.storage.logs import MOST_LISTED, listed
from flea_master.results import PERSISTENCE, Results, RoundSummary
from flea_master.results.comparison import old_and_new
from flea_master.results.files import matrix_table
from flea_master.results.matrix import Figures, figures_of
from flea_master.results.provenance import DERIVED_LABEL, derived_caveat
from flea_master.results.set_aside import set_aside_lines
from flea_master.results.withheld import withheld_caveats

MAX_COLUMNS = 30
MOST_BEHIND = 4
WHAT_IF = (
    "what-if run: inputs include doses and meals recorded after each forecast, which flatters the scores"
)
SIMULATED = "the patients are simulated: these results say nothing about real people"


def score_text(score: float | None, settings: Settings) -> str:
    if score is None or np.isnan(score):
        return "-"
    return f"{score:.2f}" if settings.task_spec.score_unit else f"{score:.4f}"


def score_label(settings: Settings) -> str:
    task = settings.task_spec
    return f"{task.score_name} in {task.score_unit}" if task.score_unit else task.score_name


def round_line(summary: RoundSummary, settings: Settings) -> str:
    """A worker's figures stand only in the form that `log_redaction` knows."""
    parts = {
        name: f"{name} {score_text(part.score, settings)} (size {part.size}, immigrants {len(part.adopted)})"
        for name, part in summary.contributions.items()
    }
    scores = ", ".join(parts.values()) if len(parts) <= MOST_LISTED else _spread(summary, parts, settings)
    missed = f"; went on without {listed(summary.missed, MOST_LISTED)}" if summary.missed else ""
    return (
        f"round {summary.number}/{settings.rounds} took {summary.seconds:.1f} s; "
        f"best {score_label(settings)} on validation data: {scores}{missed}"
    )


def _spread(summary: RoundSummary, parts: dict[str, str], settings: Settings) -> str:
    """The quartiles and the two ends. Those far behind are beyond Tukey's fence."""
    merit, contributions = settings.task_spec.merit, summary.contributions
    ranked = sorted(contributions, key=lambda name: merit(contributions[name].score))
    low, median, high = np.quantile([part.score for part in contributions.values()], [0.25, 0.5, 0.75])
    fence = min(merit(low), merit(high)) - 1.5 * (high - low)
    behind = [parts[name] for name in ranked if merit(contributions[name].score) < fence]
    worst = f"far behind: {listed(behind, MOST_BEHIND)}" if behind else f"worst: {parts[ranked[0]]}"
    return (
        f"median {score_text(median, settings)} over {len(ranked)} workers, middle half "
        f"{score_text(low, settings)} to {score_text(high, settings)}; best: {parts[ranked[-1]]}; {worst}"
    )


def aligned(table: list[list[str]]) -> list[str]:
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    return ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in table]


def matrix_title(results: Results) -> str:
    return f"{score_label(results.settings)} on test data; a row a model, a column a patient"


def matrix_lines(results: Results) -> list[str]:
    """An aligned table. Its means are over the patients who learn, and only of rows that they have filled."""
    settings, learners = results.settings, len(results.patients)
    columns = [*results.patients, *(f"{name}*" for name in results.newcomers)]
    shown = columns if len(columns) <= MAX_COLUMNS else []
    table = [["model", *shown, "mean"]]
    for label, scores in zip(*matrix_table(results, personal=bool(shown)), strict=True):
        mean = sum(scores[:learners].tolist()) / learners if learners else None
        table.append([label, *(score_text(s, settings) for s in (*scores[: len(shown)], mean))])
    lines = aligned(table)
    if not shown:
        lines.append(f"matrix.csv has all {len(columns)} patients")
    elif results.newcomers:
        lines.append("* a newcomer: it took no part in learning or choosing, and is not in the mean")
    if settings.task_spec.baseline_name != PERSISTENCE:
        lines.append(f"the row {PERSISTENCE} stands for: {settings.task_spec.baseline_name}")
    return lines


def comparison_lines(results: Results) -> list[str]:
    source, settings = results.warm_start and results.warm_start.source, results.settings
    return [
        f"{pairs.label.lower()} on this test data: {score_text(pairs.means[1], settings)}, "
        f"against {score_text(pairs.means[0], settings)} from run {source}"
        for pairs in old_and_new(results)
    ]


def origin(name: str) -> str:
    return "merged from all workers" if name == MERGED else f"from {name}"


def warning_lines(results: Results) -> list[str]:
    """The global model's low warning beside the trend alarm, over the patients who have reported both."""
    row, floor = results.matrix[results.chosen], results.matrix[PERSISTENCE]
    names = [name for name in results.patients if name in row and name in floor]
    pairs = [(a, b) for n in names if (a := row[n].test.lows) and (b := trend_alarm(floor[n].test))]
    lines = []
    for label, each in zip(("global model", "trend alarm"), zip(*pairs, strict=True), strict=False):
        lows = pooled_lows(each)
        lines.append(
            f"low warning, {label}: caught {lows.episodes_caught} of {lows.episodes} lows and {lows.caught} "
            f"of {lows.readings} low readings, with {lows.false_alarms_per_day or 0:.1f} false alarms a day"
        )
    return lines


def part_lines(results: Results) -> list[str]:
    model = results.models[results.chosen]
    lines = [f"  {line}" for line in wording.part_lines(model)]
    heading = ["the global model is glucose now, plus:"] if lines else []
    return [*heading, *lines, " ".join([wording.sign_sentence(model), *wording.source_sentences(model)])]


def global_line(results: Results) -> str:
    model, label = results.models[results.chosen], f"{DERIVED_LABEL}, " * (results.chosen in results.derived)
    return (
        f"global model ({origin(results.chosen)}, {label}chosen on validation data, size {model.size}, "
        f"glucose in {results.settings.formula_unit}): {model.text}"
    )


def _overflow_text(figures: Figures, model: str, patient: str) -> str:
    cell = figures.row_of[model], figures.column_of[patient]
    validation, test = figures.failed_validation[cell], figures.failed_test[cell]
    return f"model {model} on {patient} ({validation} validation, {test} test rows)"


def caveats(results: Results) -> list[str]:
    """What a reader of the matrix must know."""
    lines = [
        text for text, holds in ((WHAT_IF, results.settings.what_if), (SIMULATED, results.simulated)) if holds
    ]
    figures = figures_of(results.matrix, results.settings.task_spec)
    models, columns = list(results.matrix), sorted((*results.patients, *results.newcomers))
    failed = [
        figures.take(rows > 0, models, columns) for rows in (figures.failed_validation, figures.failed_test)
    ]
    if len(places := np.flatnonzero(failed[0] | failed[1])):
        overflows = [
            _overflow_text(figures, models[m], columns[p])
            for m, p in (divmod(place, len(columns)) for place in places[:MOST_LISTED])
        ]
        more = f" and {len(places) - MOST_LISTED} more" * (len(places) > MOST_LISTED)
        lines.append(
            f"formulas overflowed, and those rows count as the worst forecast: {', '.join(overflows)}{more}"
        )
    empty = np.logical_not(figures.take(figures.test >= 0, models, columns).all(axis=0)).tolist()
    if absent := [name for name in compress(columns, empty) if name not in results.sat_out]:
        lines.append(f"cells stay empty until these workers score them: {listed(absent, MOST_LISTED)}")
    if unfinished := [name for name in results.patients if name not in results.models]:
        lines.append(f"no final model yet from: {listed(unfinished)}")
    return [*lines, *provenance_caveats(results)]


def provenance_caveats(results: Results) -> list[str]:
    by_reason: dict[str, list[str]] = {}
    for name, reason in results.sat_out.items():
        by_reason.setdefault(reason, []).append(name)
    lines = [f"sat this run out: {listed(names)} ({reason})" for reason, names in by_reason.items()]
    lines += set_aside_lines(results.set_aside)
    lines += withheld_caveats(results)
    lines += results.warm_start.caveats if results.warm_start else []
    return [*lines, derived_caveat(results.derived, results.run)] if results.derived else lines
