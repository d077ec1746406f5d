"""The equivalents of the paper's Tables 5 to 10, from the best run of each arm.

As in the paper, the standard deviations of Tables 5 to 7 divide by n. A group of over 30 patients gets only
its means. In a sweep, the control is run once, and Tables 6 to 10 stay with --migration-interval.
"""

from collections.abc import Callable

import numpy as np

from flea.models.model import MERGED
from flea.pages import MISSING, Cell, Row, Table, diverging, number
from flea.pages.scoring import capital
from flea.storage.logs import counted
from flea_lab.stats.text import PROCEDURES
from flea_lab.study.findings import Findings
from flea_lab.study.number_text import figure, label, p_value
from flea_lab.study.plan import WITH, WITHOUT
from flea_lab.study.runs import Floats
from flea_master.results import PERSISTENCE

MOST_PATIENTS = 30  # beyond this, a table has only the means
# The deviation divides by n, as in the paper's tables.
_SUMMARIES: dict[str, Callable[[Floats], np.floating]] = {"Mean": np.mean, "SD": np.std}


def shown(names: tuple[str, ...]) -> tuple[str, ...]:
    return names if len(names) <= MOST_PATIENTS else ()


def _summarised(found: Findings, scores: Floats) -> list[str]:
    return [figure(found, "score", float(of(scores))) for of in _SUMMARIES.values()]


def _test_scores(found: Findings, method: str) -> dict[str, Floats]:
    results, scale = found.best_results[found.arms[method]], found.units.score_scale(found.task)
    return {
        model: np.array([found.task.score(row[name].test) for name in results.patients]) / scale
        for model, row in results.matrix.items()
    }


def _matrix(found: Findings, method: str, table_number: int, full_gain: float) -> Table:
    results, scores = found.best_results[found.arms[method]], _test_scores(found, method)
    names = shown(results.patients)

    def cells(model: str) -> list[Cell | str]:
        gains = found.task.merit(1) * (scores[model] - scores[PERSISTENCE]) / full_gain
        coloured = [
            Cell(figure(found, "score", score), diverging(gain), kind="own" if name == model else "")
            for name, score, gain in zip(names, scores[model], gains, strict=False)
        ]
        return [*coloured, *_summarised(found, scores[model])]

    columns = np.array([scores[name] for name in results.patients]).T[: len(names)]
    origin = MERGED if results.chosen == MERGED else f"model {results.chosen}"
    rows = [Row(f"Model {name}", cells(name)) for name in names]
    for name, of in _SUMMARIES.items() if names else ():
        rows.append(Row(name, [*(figure(found, "score", float(of(column))) for column in columns), "", ""]))
    if MERGED in scores and results.chosen != MERGED:
        rows.append(Row("Merged model", cells(MERGED)))
    rows.append(Row(f"Global: {origin}", cells(results.chosen), "lead"))
    rows.append(Row(capital(found.task.baseline_name), cells(PERSISTENCE), "baseline"))
    caption = (
        f"Table {table_number}. {capital(method)}, seed {results.settings.seed}: {label(found, 'score')}"
    )
    return Table(["", *names, *_SUMMARIES], rows, f"{caption} of each model on each patient", "heat")


def matrices(found: Findings) -> list[Table]:
    """Tables 5 and 6, on one scale of colour, which a few very bad cells cannot wash out."""
    both = [_test_scores(found, method) for method in found.arms]
    gaps = [
        row - scores[PERSISTENCE] for scores in both for name, row in scores.items() if name != PERSISTENCE
    ]
    full_gain = 1.3 * float(np.quantile(np.abs(gaps), 0.9)) or 1.0
    return [_matrix(found, WITHOUT, 5, full_gain), _matrix(found, WITH, 6, full_gain)]


def newcomers(found: Findings) -> list[Table]:
    """Tables 7 and 8."""
    if "newcomers" not in found.roles:
        return []
    names, metrics = shown(found.names("newcomers")), ("precision", "recall", "f1", "accuracy", "rmse")
    seven, eight = [], []
    for method, arm in found.methods.items():
        scores = found.of_best(arm, "newcomers", "score")
        cells = [
            *(figure(found, "score", s) for s in scores[: len(names)]),
            *_summarised(found, scores),
        ]
        seven.append(Row(capital(method), cells, "" if arm else "baseline"))
        columns = {metric: found.of_best(arm, "newcomers", metric) for metric in metrics}
        eight.append(Row(capital(method), [], "group"))
        eight += [
            Row(name, [figure(found, m, c[i]) for m, c in columns.items()]) for i, name in enumerate(names)
        ]
        eight.append(Row("Mean", [figure(found, m, float(c.mean())) for m, c in columns.items()], "lead"))
    return [
        Table(
            ["", *names, *_SUMMARIES],
            seven,
            f"Table 7. The global models on the newcomers: {label(found, 'score')}",
        ),
        Table(
            ["", "Precision", "Recall", "F1", "Accuracy", label(found, "rmse")],
            eight,
            "Table 8. The same models' other scores, weighted over the seven classes",
        ),
    ]


def tests(found: Findings) -> list[Table]:
    """Tables 9 and 10."""
    test, floor = found.paper_test, found.task.baseline_name
    ranks = [
        Row(capital(name), [figure(found, "score", test.means[name]), number(test.quade.ranks[name], 5)])
        for name in test.methods
    ]
    floor_mean = figure(found, "score", found.baseline_tests[0].means[floor])
    ranks.append(Row(capital(floor), [floor_mean, MISSING], "baseline"))
    pairs = [
        Row(
            f"{capital(pair.control)} vs {other}",
            [
                p_value(pair.quade.p_value),
                p_value(pair.quade.permutation_p_value),
                number(row.statistic, 5),
                *(p_value(row.adjusted_p_values[name]) for name in PROCEDURES),
            ],
            "" if pair is test else "baseline",
        )
        for pair in (test, *found.baseline_tests)
        for other, row in pair.post_hoc.items()
    ]
    return [
        Table(
            ["Global model", capital(label(found, "score")), "Rank"],
            ranks,
            f"Table 9. Quade's test over {counted(test.patients, 'patient')}: "
            f"statistic {number(test.quade.statistic, 5)}, p {p_value(test.quade.p_value)}",
        ),
        Table(
            ["", "Quade's p", "By permutation", "Statistic", *PROCEDURES.values()],
            pairs,
            "Table 10. Post-hoc procedures, with adjusted p. Each row is a test of two methods",
        ),
    ]
