"""Tables over all the runs. One lucky seed cannot sway these."""

from flea.pages import MISSING, Row, Table, number
from flea.pages.scoring import capital
from flea.storage.logs import counted
from flea_lab.study.findings import HEADLINE_METRICS, Findings, Spread
from flea_lab.study.number_text import figure, label, over_runs, p_value
from flea_lab.study.paper_tables import shown
from flea_lab.study.plan import WITH, WITHOUT, Arm, Job
from flea_lab.study.runs import ROLES, Role


def _headline(found: Findings, arm: Arm | None, role: Role) -> list[str]:
    return [over_runs(found, metric, found.spread(arm, role, metric)) for metric in HEADLINE_METRICS]


def _head(found: Findings) -> list[str]:
    return [capital(label(found, metric)) for metric in HEADLINE_METRICS]


def _means(found: Findings) -> str:
    return "one run" if found.plan.runs == 1 else f"mean (SD) over {found.plan.runs} runs"


def overview(found: Findings) -> Table:
    def extremes(spread: Spread) -> str:
        return f"{figure(found, 'score', spread.least)} to {figure(found, 'score', spread.most)}"

    rows = []
    for role in found.roles:
        rows.append(Row(ROLES[role], [], "group"))
        for method, arm in found.methods.items():
            score, rmse = _headline(found, arm, role)
            span = extremes(found.spread(arm, role, "score")) if arm and found.plan.runs > 1 else MISSING
            size = number(found.size(arm, role) if arm else None)
            rows.append(Row(capital(method), [score, span, rmse, size], "" if arm else "baseline"))
    score, rmse = _head(found)
    return Table(["", score, "Range", rmse, "Nodes"], rows, f"Test data, {_means(found)}")


def contrasts(found: Findings) -> Table:
    rows = []
    for metric in HEADLINE_METRICS:
        rows.append(Row(capital(label(found, metric)), [], "group"))
        for role in found.roles:
            test = found.contrasts[role, metric]
            effect = test.effects[WITHOUT]
            gap = effect.mean_difference
            value, low, high = (figure(found, metric, v, signed=True) for v in (gap.value, gap.low, gap.high))
            cells = [
                value,
                MISSING if gap.low is None else f"{low} to {high}",
                f"{effect.wins}-{effect.ties}-{effect.losses}",
                f"{found.seeds_won(role, metric)} of {found.plan.runs}",
                p_value(max(test.quade.p_value, test.quade.permutation_p_value or 0)),
                ("better" if test.methods[0] == WITH else "worse") if test.significant else "undecided",
                figure(found, metric, test.means[WITH] - found.spread(None, role, metric).mean, signed=True),
            ]
            rows.append(Row(ROLES[role], cells))
    head = ["", "Difference", "95% interval", "Won-tied-lost", "Seeds won", "Quade's p", "Exchange is"]
    head.append(f"Against {found.task.baseline_name}")
    return Table(head, rows, "With exchange minus without, on each patient's mean over the runs")


def by_patient(found: Findings) -> list[Table]:
    tables = []
    for role in found.roles:
        if role == "others" or not (names := shown(found.names(role))):
            continue
        columns = [found.values(arm, role, m).T for m in HEADLINE_METRICS for arm in found.methods.values()]
        metrics = [metric for metric in HEADLINE_METRICS for _ in found.methods]
        rows = [
            Row(
                name,
                [figure(found, m, float(c[index].mean())) for m, c in zip(metrics, columns, strict=True)],
            )
            for index, name in enumerate(names)
        ]
        head = [f"{kind} {method}" for kind in ("Score,", "RMSE,") for method in found.methods]
        caption = f"{ROLES[role]}: {label(found, 'score')} and {label(found, 'rmse')}"
        tables.append(
            Table(["Patient", *head], rows, f"{caption}, means over {counted(found.plan.runs, 'run')}")
        )
    return tables


def sweep(found: Findings) -> Table:
    rows = []
    for role in (role for role in found.roles if role != "others"):
        rows.append(Row(ROLES[role], [], "group"))
        for name, arm in {**found.swept, found.task.baseline_name: None}.items():
            exchanges = None
            if arm:
                exchanges = found.plan.settings_of(Job(arm, 0)).rounds - 1 if arm.interval else 0
            validation = over_runs(found, "score", found.spread(arm, role, "validation_score"))
            cells = [number(exchanges), validation, *_headline(found, arm, role)]
            chosen = role == "global" and arm == found.best_arm
            rows.append(Row(capital(name), cells, "lead" if chosen else "" if arm else "baseline"))
    caption = f"By generations between exchanges, {_means(found)}. The last two columns are on test data"
    return Table(["", "Exchanges", "On validation", *_head(found)], rows, caption)
