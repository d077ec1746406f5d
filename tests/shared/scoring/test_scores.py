import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import precision_recall_fscore_support

from flea.scoring.glucose import classify
from flea.scoring.scores import measure


@given(st.integers(1, 300), st.integers(0, 999))
def test_scores_match_scikit_learn(rows, seed):
    true, said = np.random.default_rng(seed).uniform(40, 300, (2, rows))
    score = measure(true, said)
    wanted = precision_recall_fscore_support(
        classify(true), classify(said), average="weighted", zero_division=0
    )
    assert (score.precision, score.recall, score.f1) == pytest.approx(wanted[:3])


def test_a_failed_forecast_scores_as_the_worst_one():
    score = measure(np.array([50.0, 120, 390]), np.full(3, np.nan))
    assert (score.failed, score.f1) == (3, 0) and score.mae > 300
