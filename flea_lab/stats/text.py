"""An analysis as plain text: the verdict, then its tables."""

import textwrap

from flea_lab.stats.analysis import Analysis
from flea_lab.stats.paired import Estimate

WIDTH = 100
PROCEDURES = {
    "bonferroni_dunn": "Bonferroni-Dunn",
    "holm": "Holm",
    "hochberg": "Hochberg",
    "finner": "Finner",
    "li": "Li",
}


def render_text(analysis: Analysis) -> str:
    a = analysis
    level = f"{100 * (1 - a.alpha):g}%"
    ranking = _table(
        f"Ranking, with {'lower' if a.lower_is_better else 'higher'} scores as better and {level} intervals",
        ["Method", "Mean", "Quade rank", "Friedman rank", "Plackett-Luce weight", "P(best)"],
        [
            [
                method,
                f"{a.means[method]:.5g}",
                f"{a.quade.ranks[method]:.5f}",
                f"{a.friedman.ranks[method]:.5f}",
                _estimate(a.plackett_luce[method].weight, ".2f"),
                f"{a.plackett_luce[method].probability_best:.2f}",
            ]
            for method in a.methods
        ],
    )
    omnibus = _table(
        "Do any methods differ?",
        ["Test", "Statistic", "p", "p by permutation"],
        [
            ["Quade", _number(a.quade.statistic), _p(a.quade.p_value), _p(a.quade.permutation_p_value)],
            ["Friedman", _number(a.friedman.statistic), _p(a.friedman.p_value), ""],
        ],
    )
    post_hoc = _table(
        f"Post-hoc test on Quade's ranks, with adjusted p: {a.control} against each other method",
        ["Method", "z", "p", *PROCEDURES.values()],
        [
            [method, _number(row.statistic), _p(row.p_value)]
            + [_p(row.adjusted_p_values[name]) for name in PROCEDURES]
            for method, row in sorted(a.post_hoc.items(), key=lambda item: item[1].statistic)
        ],
    )
    effects = _table(
        f"Effects with {level} intervals, and Wilcoxon's unadjusted p: {a.control} minus each other method",
        ["Method", "Mean difference", "Hodges-Lehmann", "Won-tied-lost", "Share won", "p"],
        [
            [
                method,
                _estimate(row.mean_difference, ".3g"),
                _estimate(row.hodges_lehmann, ".3g"),
                f"{row.wins}-{row.ties}-{row.losses}",
                _estimate(row.win_share, ".2f"),
                _p(a.wilcoxon[method].p_value),
            ]
            for method, row in a.effects.items()
        ],
    )
    nemenyi = _table(
        f"Nemenyi's p for each pair; the critical difference is {a.nemenyi.critical_difference:.3f} ranks",
        ["Method", *a.methods[:-1]],
        [
            [
                method,
                *(_p(a.nemenyi.p_values[method][b]) if j < i else "" for j, b in enumerate(a.methods[:-1])),
            ]
            for i, method in enumerate(a.methods)
            if i
        ],
    )
    verdict = textwrap.fill(a.verdict, WIDTH, break_on_hyphens=False, break_long_words=False)
    return "\n\n".join([verdict, ranking, omnibus, post_hoc, effects, nemenyi])


def _table(title: str, header: list[str], rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [
        "  ".join(["", name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
        for name, *cells in [header, *rows]
    ]
    return "\n".join([title, *lines])


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:.5f}"


def _p(value: float | None) -> str:
    return "<0.00001" if value is not None and value < 0.00001 else _number(value)


def _estimate(estimate: Estimate | None, form: str) -> str:
    if estimate is None:
        return "-"
    interval = "" if estimate.low is None else f" [{estimate.low:{form}}, {estimate.high:{form}}]"
    return f"{estimate.value:{form}}{interval}"
