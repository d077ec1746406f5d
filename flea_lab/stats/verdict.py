"""An analysis in a few plain sentences, which claim no more than the omnibus test supports."""

from math import factorial

from flea_lab.stats.evidence import Evidence


def in_plain_words(analysis: Evidence) -> str:
    n = analysis.patients
    if n == 1:
        return "One patient is too few to test whether the methods differ."
    if all(effect.ties == n for effect in analysis.effects.values()):
        return f"No difference: the methods have the same score on each of the {n} patients."
    sentences = _supported(analysis) if analysis.significant else _unsupported(analysis)
    if len(analysis.methods) == 2:
        ((other, effect),) = analysis.effects.items()
        mean = effect.mean_difference
        sentences.append(
            f"{analysis.control} minus {other} averages {mean.value:+.3g} "
            f"({100 * (1 - analysis.alpha):g}% interval {mean.low:+.3g} to {mean.high:+.3g}); "
            f"{analysis.control} wins on {effect.wins} of {n} patients and loses on {effect.losses}."
        )
    return " ".join(sentences)


def _supported(analysis: Evidence) -> list[str]:
    evidence = f"across {analysis.patients} patients ({_evidence(analysis)})"
    if len(analysis.methods) == 2:
        return [f"{analysis.methods[0]} is better than {analysis.methods[1]} {evidence}."]
    ranks = analysis.quade.ranks
    first = [method for method in analysis.methods if ranks[method] == ranks[analysis.methods[0]]]
    opening = f"The methods differ {evidence}, with {_listed(first)} ranked first."
    beaten: dict[str, list[str]] = {}
    for better, worse in analysis.differences:
        beaten.setdefault(better, []).append(worse)
    if not beaten:
        return [opening, "Nemenyi's test cannot tell which pairs differ."]
    claims = "; ".join(f"{better} is better than {_listed(worse)}" for better, worse in beaten.items())
    k = len(analysis.methods)
    rest = ["It separates no other pair."] if len(analysis.differences) < k * (k - 1) // 2 else []
    return [opening, f"By Nemenyi's test, {claims}.", *rest]


def _unsupported(analysis: Evidence) -> list[str]:
    alpha, n, k = analysis.alpha, analysis.patients, len(analysis.methods)
    sentences = [
        f"No significant difference between the methods across {n} patients at the {alpha:g} level "
        f"({_evidence(analysis)}). That does not show that they are equally good."
    ]
    if factorial(k) ** (n - 1) <= 1 / alpha:
        sentences.append(f"With so few patients, no result for {k} methods could be significant.")
    elif analysis.quade.p_value < alpha:
        sentences.append("The permutation p counts, because the other is an approximation.")
    p_values = {
        "Friedman's test": [analysis.friedman.p_value],
        "the post-hoc test": [
            p for row in analysis.post_hoc.values() for p in row.adjusted_p_values.values()
        ],
        "Wilcoxon's test": [row.p_value for row in analysis.wilcoxon.values()],
        "Nemenyi's test": [p for row in analysis.nemenyi.p_values.values() for p in row.values()],
    }
    if dissenting := [test for test, values in p_values.items() if min(values) < alpha]:
        sentences.append(
            f"A p below {alpha:g} in {_listed(dissenting)} supports no claim when the omnibus test fails."
        )
    return sentences


def _evidence(analysis: Evidence) -> str:
    permuted = analysis.quade.permutation_p_value
    text = f"Quade's omnibus test, {_p(analysis.quade.p_value)}"
    return text if permuted is None else f"{text}; by permutation, {_p(permuted)}"


def _p(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"


def _listed(names: list[str]) -> str:
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"
