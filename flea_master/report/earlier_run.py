"""The report's section on the run that this one started from."""

from typing import Any

from flea.pages import MISSING, Cell, Row, Table, Units
from flea.pages.scoring import capital
from flea.storage.logs import counted
from flea_master.report.matrix import in_order, spread
from flea_master.results import Results
from flea_master.results.comparison import old_and_new

MOST_LISTED = 30


def section(results: Results) -> dict[str, Any] | None:
    if not (start := results.warm_start):
        return None
    task, units, groups = results.settings.task_spec, Units(results.settings.units), old_and_new(results)

    def cells(pair: tuple[float, float] | None) -> list[Cell]:
        if pair is None:
            return [Cell(MISSING)] * 2
        best = max(pair, key=task.merit) if pair[0] != pair[1] else None
        return [Cell(units.score(score, task), kind="best" if score == best else "") for score in pair]

    names = in_order({name for group in groups for name in group.scores})
    rows = [
        Row(name, [cell for group in groups for cell in cells(group.scores.get(name))])
        for name in spread(names, MOST_LISTED)
    ]
    rows.append(Row("Mean", [cell for group in groups for cell in cells(group.means)], "lead"))
    head = ["Patient", *(f"{g.label}, {run}" for g in groups for run in (start.source, results.run))]
    caption = (
        f"{capital(units.score_label(task))} on this run's test data, for {counted(len(names), 'patient')}"
    )
    return {"start": start, "table": Table(head, rows, caption) if groups else None}
