import pytest

from flea.settings.configuration import resolve
from flea_master.results import Contribution, RoundSummary
from flea_master.results.log_lines import round_line
from flea_master.results.log_redaction import without_patient


def line_of(scores, task="forecast", missed=()):
    parts = {f"p{index}": Contribution(score, 30, (), (), 1) for index, score in enumerate(scores)}
    return round_line(RoundSummary(1, 2.0, parts, missed), resolve(task=task))


def test_a_dozen_workers_are_all_listed():
    assert line_of([0.7] * 12).count("(size 30, immigrants 0)") == 12


def test_more_give_the_spread_and_the_ends():
    assert line_of([0.6 + index / 100 for index in range(13)], missed=("late",)).endswith(
        ": median 0.6600 over 13 workers, middle half 0.6300 to 0.6900; "
        "best: p12 0.7200 (size 30, immigrants 0); worst: p0 0.6000 (size 30, immigrants 0); "
        "went on without late"
    )


@pytest.mark.parametrize(("task", "usual", "poor"), [("forecast", 0.7, 0.2), ("blood", 20, 60)])
def test_those_far_behind_are_named_and_can_be_taken_out_again(task, usual, poor):
    line = line_of([poor] * 6 + [usual + index / 1e4 for index in range(1994)], task)
    assert len(line) < 400 and "far behind: p0 " in line and line.endswith(" and 2 more")
    for name in ("p0", "p1", line.partition("best: ")[2].split()[0]):
        (redacted,) = without_patient(name, [line])
        assert f"{name} " not in redacted and redacted.count("a withdrawn patient") == 1
