from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flea.scoring.error_grids import (
    CLARKE_LINES,
    GRID_LIMIT_MG_DL,
    PARKES_LINES,
    ZONES,
    clarke_zones,
    parkes_zones,
)

GRIDS = [(clarke_zones, CLARKE_LINES), (parkes_zones, PARKES_LINES)]
UPPER = {
    "AB": [(0, 50), (30, 50), (140, 170), (280, 380), (430, 550)],
    "BC": [(0, 60), (30, 60), (50, 80), (70, 110), (260, 550)],
    "CD": [(0, 100), (25, 100), (50, 125), (80, 215), (125, 550)],
    "DE": [(0, 150), (35, 155), (50, 550)],
}
LOWER = {
    "AB": [(50, 0), (50, 30), (170, 145), (385, 300), (550, 450)],
    "BC": [(120, 0), (120, 30), (260, 130), (550, 250)],
    "CD": [(250, 0), (250, 40), (550, 150)],
}


def letters(zones):
    return "".join(ZONES[zone] for zone in np.atleast_1d(zones))


def test_a_parkes_vertex_takes_the_better_zone_and_a_step_outward_the_worse():
    for pair, vertices in UPPER.items():
        for r, p in vertices:
            assert letters(parkes_zones(r, [p, p + 0.01])) == pair
    for pair, vertices in LOWER.items():
        for r, p in vertices:
            assert letters(parkes_zones([r, r + 0.01], p)) == pair


def test_points_that_other_libraries_misplace():
    assert letters(parkes_zones([500, 400, 500], [135, 540, 395])) == "CBB"
    assert letters(clarke_zones(300, 420)) == "C"


@pytest.mark.parametrize(
    ("r", "p", "zone"),
    [
        *[(100, 120, "A"), (100, 80, "A"), (100, 121, "B"), (115, 138, "A"), (69, 20, "A"), (70, 20, "B")],
        *[(70, 100, "B"), (69, 100, "D"), (240, 100, "B"), (241, 100, "D"), (241, 180, "B"), (50, 70, "D")],
        *[(70, 180, "E"), (180, 70, "E"), (180, 71, "B"), (71, 181, "B"), (71, 182, "C"), (60, 70, "A")],
        *[(165, 49, "B"), (165, 48, "C"), (179, 60, "C")],
    ],
)
def test_clarke_ties(r, p, zone):
    assert letters(clarke_zones(r, p)) == zone


def test_parkes_boundaries_go_on_past_the_grid():
    assert letters(parkes_zones([600, 600, 600, 600, 20], [600, 480, 260, 160, 600])) == "ABCDE"


@pytest.mark.parametrize(("zones", "lines"), GRIDS)
def test_lines_are_drawn_where_the_zone_changes_and_nowhere_else(zones, lines):
    axis = np.arange(0.31, GRID_LIMIT_MG_DL, 2.0)
    grid = zones(axis[:, None], axis[None, :])
    i, j = np.nonzero((grid[:-1, :-1] != grid[1:, :-1]) | (grid[:-1, :-1] != grid[:-1, 1:]))
    changes = np.column_stack([axis[i], axis[j]])
    nearest = np.full(len(changes), np.inf)
    for line in lines:
        for start, end in pairwise(np.array(line, float)):
            step = end - start
            along = np.clip((changes - start) @ step / (step @ step), 0, 1)
            nearest = np.minimum(nearest, np.hypot(*(changes - start - along[:, None] * step).T))
            normal = np.array([-step[1], step[0]]) / np.hypot(*step) * 0.01
            for point in start + np.outer([0.07, 0.5, 0.93], step):
                assert zones(*(point + normal)) != zones(*(point - normal))
    assert nearest.max() <= 2.0


@given(st.floats(0, 700), st.floats(0, 700))
def test_a_forecast_nearer_the_reference_is_never_in_a_worse_parkes_zone(r, p):
    assert parkes_zones(r, r) == clarke_zones(r, r) == 0
    assert parkes_zones(r, (r + p) / 2) <= parkes_zones(r, p)


@pytest.mark.parametrize("zones", [clarke_zones, parkes_zones])
def test_no_pairs_and_missing_values(zones):
    assert np.bincount(zones([], []), minlength=5).tolist() == [0] * 5
    with pytest.raises(ValueError, match="missing"):
        zones([100, 100], [100, np.nan])
