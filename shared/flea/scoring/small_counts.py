"""Scores with no small count, for an owner who sets `min_count`.

Blanking a small count does not hide it, since its table's total gives it back. So every count and every
total becomes a multiple of `min_count` (controlled rounding), and so does any difference between them.
"""

from collections.abc import Sequence

from flea.scoring.alarms import ALARM_CURVE, TREND_ALARM, lows_to_numbers, trend_alarm
from flea.scoring.scores import Lows, SplitScore

_COUNT_DETAILS = (ALARM_CURVE, "parkes_by_step", "meals", "relative_errors")


def without_small_counts(score: SplitScore, base: int, task: str) -> SplitScore:
    """`score` rests on at least `base` rows. A detail of an unknown kind is left out."""
    if base == 1:
        return score
    rows, lows = _count(score.rows, base), _lows(score.lows, base)
    details = {
        name: tuple(float(_count(n, base)) for n in score.details[name])
        for name in _COUNT_DETAILS
        if name in score.details and (lows or name != ALARM_CURVE)
    }
    if trend := _lows(trend_alarm(score), base):
        details[TREND_ALARM] = lows_to_numbers(trend)
    # A finer error would show whether one row was in or out, as a count of 1 does. The matrix needs three.
    for name, figures in (("mean_rmse", 3), ("rmse_by_step", 2)):
        if name in score.details:
            details[name] = tuple(_figures(error, figures) for error in score.details[name])
    rmse = _figures(score.rmse, 3 if task == "blood" else 2)
    return SplitScore(
        rows=rows,
        rmse=rmse,
        mae=min(_figures(score.mae, 2), rmse),
        confusion=_table(score.confusion, rows, base),
        clarke=_table(score.clarke, rows, base),
        parkes=_table(score.parkes, rows, base),
        failed=_count(score.failed, base),
        lows=lows,
        covered=None if score.covered is None else _count(score.covered, base),
        details=details,
        rounded_to=base,
    )


def _figures(value: float, figures: int) -> float:
    return round(float(f"{value:.{figures}g}"), 1)


def _count(count: float, base: int) -> int:
    """It never reverses an order, so no part comes to exceed its whole."""
    return 0 if count < base else int(count + base // 2) // base * base


def _table(counts: Sequence[int], total: int, base: int) -> tuple[int, ...]:
    """The largest remainders round up, so that the table adds up to `total` and F1 hardly moves."""
    spare = total // base - sum(count // base for count in counts)
    raised = set(sorted(range(len(counts)), key=lambda index: -(counts[index] % base))[:spare])
    return tuple((count // base + (index in raised)) * base for index, count in enumerate(counts))


def _lows(lows: Lows | None, base: int) -> Lows | None:
    """Withheld for few episodes and for none alike, so that the gap does not tell which."""
    if lows is None or lows.episodes < base:
        return None
    counts = {name: _count(n, base) for name, n in lows if name not in ("lead_min_total", "days")}
    lead_min_total = round(lows.lead_min or 0) * counts["episodes_caught"]
    return Lows(**counts, lead_min_total=lead_min_total, days=round(lows.days, 1))
