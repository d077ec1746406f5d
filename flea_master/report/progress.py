"""How the rounds went: scores by generation and by round, and who took up whose models."""

from collections import Counter
from collections.abc import Mapping, Sequence
from statistics import fmean, median

import numpy as np
from numpy.typing import NDArray

from flea.pages import MISSING, Axis, Cell, Chart, Row, Table, Units, number, sequential, series_colour
from flea.pages.charts import GREY
from flea.pages.scoring import baseline_label, capital
from flea.settings import Settings
from flea.storage.logs import listed
from flea_master.report.matrix import MOST_PATIENTS, MOST_WITH_TEXT, in_order
from flea_master.results import RoundSummary

MOST_LINES = 9  # as many as have colours of their own
MOST_POINTS = 250
MOST_ROUNDS = 20
MOST_GIVERS = 10

Rounds = Sequence[RoundSummary]
Curves = Mapping[str, NDArray[np.float64]]  # by patient; NaN in a round that they missed


def _names(rounds: Rounds) -> list[str]:
    return in_order({name for summary in rounds for name in summary.contributions})


def by_generation(rounds: Rounds, settings: Settings) -> Chart | None:
    task, units = settings.task_spec, Units(settings.units)
    interval, last = settings.migration_interval, settings.generations
    generations = np.unique(np.linspace(1, last, MOST_POINTS).round().astype(int))
    curves = {name: np.full(len(generations), np.nan) for name in _names(rounds)}
    for summary in rounds:
        (places,) = np.nonzero((generations - 1) // interval + 1 == summary.number)
        steps = ((generations[places] - 1) % interval).tolist()
        for name, part in summary.contributions.items():
            known = [part.history[step] for step in steps if step < len(part.history)]
            curves[name][places[: len(known)]] = np.divide(known, units.score_scale(task))
    if not curves:
        return None
    chart = Chart(
        "Best score by generation, on training data",
        Axis.between("generation", 0, last, whole=True),
        Axis.around(units.score_label(task), _spanned(curves)),
    )
    if 1 < settings.rounds <= 100:
        starts = np.repeat(interval * np.arange(1, settings.rounds), 3)
        heights = np.tile([chart.y.low, chart.y.high, np.nan], settings.rounds - 1)
        chart.line(starts, heights, GREY, "A new round begins", width=1, dashed=True)
    _draw(chart, generations, curves)
    return chart


def by_round(rounds: Rounds, settings: Settings, baseline: float | None = None) -> Chart | None:
    task, units = settings.task_spec, Units(settings.units)
    scale, shown = units.score_scale(task), rounds[:: -(1 + len(rounds) // MOST_POINTS)][::-1]
    curves = {
        name: np.array([r.contributions[name].score if name in r.contributions else np.nan for r in shown])
        / scale
        for name in _names(shown)
    }
    if not curves:
        return None
    floor = np.nan if baseline is None else baseline / scale
    chart = Chart(
        "Each round's model, on validation data",
        Axis.between("round", 0.5, settings.rounds + 0.5, whole=True),
        Axis.around(units.score_label(task), np.append(_spanned(curves), floor)),
    )
    chart.line([chart.x.low, chart.x.high], floor, GREY, f"{baseline_label(task)}, mean", dashed=True)
    _draw(chart, np.array([summary.number for summary in shown]), curves)
    return chart


def _deciles(curves: Curves) -> NDArray[np.float64]:
    """The 10th, 50th and 90th percentiles over the patients, at each point."""
    table = np.array(list(curves.values()))
    known = np.isfinite(table).any(axis=0)
    deciles = np.full((3, len(known)), np.nan)
    if known.any():
        deciles[:, known] = np.nanquantile(table[:, known], [0.1, 0.5, 0.9], axis=0)
    return deciles


def _spanned(curves: Curves) -> NDArray[np.float64]:
    return np.array(list(curves.values())) if len(curves) <= MOST_LINES else _deciles(curves)


def _draw(chart: Chart, x: NDArray[np.int64], curves: Curves) -> None:
    if len(curves) > MOST_LINES:
        low, middle, high = _deciles(curves)
        chart.band(x, low, high, series_colour(0), "The middle 80% of patients")
        curves = {"Median": middle}
    for index, (name, curve) in enumerate(curves.items()):
        chart.line(x, curve, series_colour(index), name)
        if len(x) <= MOST_ROUNDS:
            chart.dots(x, curve, series_colour(index))


def round_table(rounds: Rounds, settings: Settings, baseline: float | None = None) -> Table:
    task, units = settings.task_spec, Units(settings.units)
    shown, rows = rounds[-MOST_ROUNDS:], []
    anyone_missed = any(summary.missed for summary in shown)
    for summary in shown:
        parts = summary.contributions.values()
        cells: list[Cell | str] = [
            units.score(fmean(part.score for part in parts) if parts else None, task),
            number(len(parts)),
            number(median(part.size for part in parts) if parts else None),
            number(sum(len(part.adopted) for part in parts)),
            number(summary.seconds, 1),
        ]
        missed = Cell(listed(summary.missed, 5) or MISSING, kind="words")
        rows.append(Row(str(summary.number), [*cells, missed] if anyone_missed else cells))
    head = [
        "Round",
        capital(units.score_label(task)),
        "Workers",
        "Median size",
        "Models taken up",
        "Seconds",
    ]
    head += ["Went on without"] * anyone_missed
    if baseline is not None:
        rows.append(
            Row(baseline_label(task), [units.score(baseline, task), *[""] * (len(head) - 2)], "baseline")
        )
    which = "The rounds" if len(shown) == len(rounds) else f"The last {len(shown)} rounds"
    return Table(head, rows, f"{which}: mean scores on validation data")


def uptake(rounds: Rounds) -> list[Table]:
    """Who took up whose model, as a map if that fits and as a ranking if the map has no numbers."""
    names = _names(rounds)
    times = Counter(
        (giver, taker)
        for summary in rounds
        for taker, part in summary.contributions.items()
        for giver in part.adopted
    )
    if not times:
        return []
    tables = [_uptake_map(times, names)] if len(names) <= MOST_PATIENTS else []
    if len(names) > MOST_WITH_TEXT:
        totals, takers = Counter[str](), Counter(giver for giver, _ in times)
        for (giver, _), count in sorted(times.items()):
            totals[giver] += count
        rows = [Row(name, [number(n), number(takers[name])]) for name, n in totals.most_common(MOST_GIVERS)]
        tables.append(Table(["Model from", "Times", "By workers"], rows, "The models taken up most"))
    return tables


def _uptake_map(times: Counter[tuple[str, str]], names: Sequence[str]) -> Table:
    dense, most = len(names) > MOST_WITH_TEXT, max(times.values())

    def cell(giver: str, taker: str) -> Cell:
        if giver == taker:
            return Cell("", kind="empty")
        count = times[giver, taker]
        hint = f"{taker} from {giver}: {count}" if count else ""
        return Cell("" if dense else str(count), sequential(count / most), hint)

    # The master's merged model travels too, and takes nothing up.
    givers = [*names, *sorted({giver for giver, _ in times}.difference(names))]
    rows = [Row(giver, [cell(giver, taker) for taker in names]) for giver in givers]
    caption = "Rounds in which a worker (column) took up another's model (row)"
    caption += f"; the darkest is {most}" * dense
    return Table(["Model from", *names], rows, caption, "heat dense" if dense else "heat")
