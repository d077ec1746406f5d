import itertools
import json
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from flea.errors import InputError
from flea_lab.extras import require
from flea_lab.stats import analyse, diagram_svg, render_text
from flea_lab.stats.paired import effect
from flea_lab.stats.plackett_luce import plackett_luce
from flea_lab.stats.posthoc import adjust

pytestmark = pytest.mark.filterwarnings("error")

# De Falco et al. (2023): the global models' rows of Tables 6 and 5, each followed by its row of Table 7.
FLEA = [0.7234, 0.7177, 0.8016, 0.6472, 0.7339, 0.6052, 0.6261, 0.7036, 0.6077, 0.6312, 0.6667, 0.6681]
NON_FL = [0.7270, 0.7233, 0.8269, 0.6291, 0.7312, 0.6061, 0.6075, 0.7024, 0.5748, 0.6193, 0.6504, 0.6524]


@pytest.fixture(scope="module")
def paper():
    return analyse(np.column_stack([NON_FL, FLEA]), ["non-FL", "FLEA"])


@pytest.fixture(scope="module")
def four():
    scores = np.random.default_rng(1).normal([0.0, 3.0, 0.2, 2.8], 1, (12, 4)).round(1)
    return scores, analyse(scores, list("abcd"))


def test_the_papers_tables_9_and_10(paper):
    assert paper.quade.ranks == pytest.approx({"FLEA": 1.26923, "non-FL": 1.73077}, abs=5e-6)
    assert paper.quade.p_value == pytest.approx(0.16680, abs=5e-6)
    assert paper.control == "FLEA"
    row = paper.post_hoc["non-FL"]
    assert row.statistic == pytest.approx(1.99692, abs=5e-6)
    procedures = ["bonferroni_dunn", "holm", "hochberg", "finner", "li"]
    assert row.adjusted_p_values == pytest.approx(dict.fromkeys(procedures, 0.04583), abs=5e-6)
    assert paper.wilcoxon["non-FL"].p_value == pytest.approx(0.176, abs=5e-4)
    # For two methods, Quade's test is Wilcoxon's.
    assert paper.quade.permutation_p_value == pytest.approx(paper.wilcoxon["non-FL"].p_value)


def test_a_post_hoc_p_does_not_overrule_the_omnibus_test(paper):
    assert not paper.significant and paper.differences == []
    assert paper.verdict.startswith("No significant difference") and "better" not in paper.verdict
    assert "post-hoc test supports no claim" in paper.verdict


def test_five_straight_wins_are_too_few_and_six_are_enough():
    scores = np.column_stack([np.arange(1, 7), np.zeros(6)])
    five, six = analyse(scores[:5], ["a", "b"]), analyse(scores, ["a", "b"])
    assert five.quade.p_value < 0.05 and five.quade.permutation_p_value == pytest.approx(1 / 16)
    assert not five.significant and "so few patients" in five.verdict
    assert six.differences == [("a", "b")] and six.verdict.startswith("a is better than b")
    assert analyse(scores, ["a", "b"], lower_is_better=True).verdict.startswith("b is better than a")


def test_four_methods_agree_with_other_implementations(four):
    scores, analysis = four
    expected = stats.friedmanchisquare(*scores.T)
    assert (analysis.friedman.statistic, analysis.friedman.p_value) == pytest.approx(tuple(expected))
    # Quade's F is the analysis of variance of the weighted ranks, less a degree of freedom a method.
    weighted = stats.rankdata(np.ptp(scores, axis=1).round(1))[:, None] * (
        stats.rankdata(scores, axis=1) - 2.5
    )
    assert analysis.quade.statistic == pytest.approx(stats.f_oneway(*weighted.T).statistic * 3 / 4)
    assert analysis.nemenyi.critical_difference == pytest.approx(2.569 * np.sqrt(20 / 72), abs=1e-3)
    gap = abs(analysis.friedman.ranks["a"] - analysis.friedman.ranks["c"]) / np.sqrt(20 / 144)
    assert analysis.nemenyi.p_values["a"]["c"] == pytest.approx(stats.studentized_range.sf(gap, 4, np.inf))
    assert sorted(analysis.differences) == [("b", "a"), ("b", "c"), ("d", "a"), ("d", "c")]
    assert "It separates no other pair." in analysis.verdict


def test_lower_is_better_mirrors_negated_scores(four):
    scores, higher = four
    lower = analyse(-scores, list("abcd"), lower_is_better=True, control="a")
    assert (lower.quade, lower.verdict, lower.plackett_luce) == (
        higher.quade,
        higher.verdict,
        higher.plackett_luce,
    )
    assert lower.post_hoc[higher.control].statistic == -higher.post_hoc["a"].statistic < 0
    assert lower.effects[higher.control].losses == higher.effects["a"].wins


def test_adjustments_by_their_definitions():
    adjusted = adjust(np.array([0.04, 0.01, 0.03]))
    assert adjusted["bonferroni_dunn"] == pytest.approx([0.12, 0.03, 0.09])
    assert adjusted["holm"] == pytest.approx([0.06, 0.03, 0.06])
    assert adjusted["hochberg"] == pytest.approx([0.04, 0.03, 0.04])
    assert adjusted["finner"] == pytest.approx([1 - 0.97**1.5, 1 - 0.99**3, 1 - 0.97**1.5])
    assert adjusted["li"] == pytest.approx([0.04, 0.01 / 0.97, 0.03 / 0.99])
    assert adjust(np.array([0.0, 1.0]))["li"].tolist() == [1, 1]


def test_effect_intervals():
    differences = np.subtract(FLEA, NON_FL)
    found = effect(differences, False, 0.05)
    mean, shift = found.mean_difference, found.hodges_lehmann
    assert (mean.low, mean.high) == pytest.approx(stats.ttest_rel(FLEA, NON_FL).confidence_interval())
    assert (found.wins, found.ties, found.losses) == (8, 0, 4)
    for edge, outward in [(shift.low, -1e-7), (shift.high, 1e-7)]:
        outside, inside = (
            stats.wilcoxon(differences - edge - s, method="exact") for s in (outward, -outward)
        )
        assert outside.pvalue <= 0.05 < inside.pvalue
    assert effect(differences[:5], False, 0.05).hodges_lehmann.low is None


def test_differences_that_are_equal_in_decimal_are_tied():
    tenths = np.array([[3, 2], [1, 2], [8, 7], [9, 5]])
    assert analyse(tenths / 10, ["a", "b"]).quade == analyse(tenths, ["a", "b"]).quade


def test_plackett_luce_matches_the_integrated_posterior_with_ties():
    ranks = np.array([[1, 2, 3]] * 4 + [[1.5, 1.5, 3], [3, 1.5, 1.5], [1, 2.5, 2.5], [2, 2, 2], [2, 1, 3]])
    prior = np.random.default_rng(0).dirichlet(np.ones(3), 100_000)
    likelihood = np.ones(len(prior))
    for row in ranks:
        orders = [o for o in itertools.permutations(range(3)) if (np.diff(row[list(o)]) >= 0).all()]
        likelihood *= sum(prior[:, a] * prior[:, b] / (prior[:, b] + prior[:, c]) for a, b, c in orders)
    for j, strength in enumerate(plackett_luce(ranks, list("abc"), 0.05).values()):
        assert strength.weight.value == pytest.approx(np.average(prior[:, j], weights=likelihood), abs=0.008)
        best = np.average(prior.argmax(axis=1) == j, weights=likelihood)
        assert strength.probability_best == pytest.approx(best, abs=0.02)
        covered = (prior[:, j] > strength.weight.low) & (prior[:, j] < strength.weight.high)
        assert np.average(covered, weights=likelihood) == pytest.approx(0.95, abs=0.01)


@pytest.mark.parametrize(
    ("scores", "words"),
    [
        ([[1, 2]], "One patient"),
        ([[1, 2], [3, 4]], "so few patients"),
        ([[0.5] * 3] * 8, "same score"),
        ([[2, 1]] * 8, "a is better than b"),
        ([[2, 2, 1]] * 2, "No significant"),
    ],
)
def test_degenerate_tables(scores, words):
    analysis = analyse(scores, list("abc")[: len(scores[0])])
    assert words in analysis.verdict
    json.dumps(analysis.to_json(), allow_nan=False)
    assert "nan" not in render_text(analysis) + diagram_svg(analysis).replace("dominant", "")


@settings(max_examples=12)
@given(
    arrays(
        float,
        st.tuples(st.integers(1, 7), st.integers(2, 4)),
        elements=st.sampled_from([0, 0.1, 0.2, 0.3, -1e100, 1e-300]),
    )
)
def test_any_table_gives_valid_json_and_no_unsupported_claim(scores):
    k = scores.shape[1]
    analysis = analyse(scores, list("abcd")[:k])
    json.dumps(analysis.to_json(), allow_nan=False)
    assert sum(analysis.quade.ranks.values()) == pytest.approx(k * (k + 1) / 2)
    assert ("better than" in analysis.verdict) == bool(analysis.differences)
    assert analysis.quade.p_value < 0.05 or not analysis.differences


def test_names_stay_text_in_the_diagram(four):
    names = ["<script>x</script>", r"$\frac$ {0}", "模型\x01", "a & b"]
    analysis = analyse(four[0], names)
    svg = diagram_svg(analysis)
    text = "".join(ElementTree.fromstring(svg).itertext())
    assert all(name.strip("\x01") in text for name in names) and "<script" not in svg
    assert svg == diagram_svg(analysis)


@pytest.mark.parametrize(
    ("scores", "methods", "options", "words"),
    [
        ([[1, np.nan]], "ab", {}, "'b' for patient number 1"),
        ([[1]], "a", {}, "2 to 64 methods"),
        ([], "ab", {}, "1 to 1000 patients"),
        ([[1, 2]], "aa", {}, "Rename"),
        ([[1, 2]], "ab", {"alpha": 5}, "significance level"),
        ([[1, 2]], "ab", {"control": "A"}, "Did you mean 'a'"),
    ],
)
def test_what_cannot_be_compared(scores, methods, options, words):
    with pytest.raises(InputError, match=words):
        analyse(scores, list(methods), **options)


def test_a_missing_extra_gets_its_install_command():
    assert require("json", "lab") is json
    with pytest.raises(InputError, match=r'pip install "\.\[lab\]"'):
        require("flea_lab.absent", "lab")
