import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flea.language.derivation import BadModel, replay, unfold
from flea.language.formula import evaluate, size
from flea.language.sums import RIDGE, bounded_weights, sum_of_tree
from flea.models.model import Candidate, Derived, realise
from flea.models.signs import weight_range
from flea.settings.configuration import resolve
from flea_worker.engine.code import NUMBER, OPCODE_MASK, WEIGHT, compile_formulas
from flea_worker.engine.emit import emit
from flea_worker.engine.least_squares import fit
from flea_worker.engine.productions import tabulate, to_choices
from flea_worker.engine.ragged import ragged
from flea_worker.engine.thread_pool import ThreadPool
from flea_worker.search.catalogue import row_objective
from flea_worker.search.codons import MAX_CODONS, Codons
from flea_worker.search.evolution import Evolution
from flea_worker.search.genes import Genes
from flea_worker.search.grow import Grower
from flea_worker.search.objectives import Examples
from flea_worker.search.selection import tournament

ODD = """
<s> ::= <e> | 0 + <e> | <e> + <zero> | <pair>(<e>, -<e>)
<e> ::= -<n> | <n> | G(t) / dG5 | (<e> <op> <e>) | -(-<e>) | <zero> | <digit>
<n> ::= <digit><digit>.<digit> | 0.0<digit> | 1e-3 | <digit>.
<digit> ::= [0..9] | 007
<zero> ::= 0 | -0.0
<op> ::= + | /
<pair> ::= min | aq
"""
CASES = {
    "paper": resolve(preset="paper"),
    "tight": resolve(preset="paper", max_depth=7, initial_depth=6, max_nodes=22),
    "default": resolve(max_nodes=60),
    "odd": resolve(grammar=ODD, max_nodes=12),
}
NOTHING = ragged([])


def examples(chosen, rows=600):
    random = np.random.default_rng(1)
    columns = {
        name: random.uniform(0.1, 2, rows).astype(np.float32) for name in chosen.parsed_grammar.input_names
    }
    columns["G(t)"] = random.uniform(60, 250, rows).astype(np.float32)
    target = columns["G(t)"] + 30.0 * columns.get("dG5", np.zeros(rows))
    return columns, Examples(list(columns.values()), target.astype(float), 1.0, by_class=True)


def started(chosen, threads=1, seed=0):
    evolution = Evolution(row_objective(examples(chosen)[1], chosen, ThreadPool(threads)), chosen)
    random = np.random.default_rng(seed)
    evolution.begin_round(NOTHING, NOTHING, random)
    return evolution, random


def depth(tree):
    return 1 + max(map(depth, tree.children), default=1)


@settings(max_examples=24)
@given(st.sampled_from(list(CASES)), st.sampled_from([Codons, Genes]), st.integers(0, 999))
def test_offspring_compile_as_the_wire_replays_them_and_keep_the_limits(case, kind, seed):
    chosen, random = CASES[case], np.random.default_rng(seed)
    grammar, productions = chosen.parsed_grammar, tabulate(chosen)
    genome = kind(productions, chosen)
    derivations = Grower(grammar).ramped(20, chosen.initial_depth, random)
    genomes = genome.encode(derivations, random)
    np.testing.assert_array_equal(genome.decode(genomes).values, derivations.values)
    for _ in range(4):
        genomes = genome.breed(genomes.take(random.choice(np.flatnonzero(derivations.lengths), 20)), random)
        derivations = genome.decode(genomes)
        programs = emit(productions, derivations)
        assert genomes.lengths.max() <= MAX_CODONS
        for row in np.flatnonzero(derivations.lengths):
            choices = to_choices(productions, derivations.row(row)).tolist()
            weights = [1.5] * len(sum_of_tree(grammar, unfold(grammar, choices, chosen.max_depth)).terms)
            try:
                formula = replay(grammar, choices, weights, chosen.max_depth, chosen.max_nodes)
            except BadModel:
                assert programs.lengths[row] == 0
                continue
            code, wanted = programs.row(row), compile_formulas([formula], grammar.input_names).values
            assert len(code) == size(formula) <= chosen.max_nodes
            assert np.where(code == WEIGHT, wanted & OPCODE_MASK == NUMBER, code == wanted).all()


def test_codons_map_by_the_mod_rule_and_do_not_wrap():
    chosen = resolve(preset="paper", grammar="<e> ::= (<e> + <e>) | G(t) | dG5")
    productions = tabulate(chosen)
    derivations = Codons(productions, chosen).decode(ragged([[9, 7, 11, 500], [9, 7]]))
    assert [derivations.row(row).tolist() for row in range(2)] == [[0, 1, 2], []]


def test_mutation_flips_a_tenth_of_the_used_codons_and_no_others():
    chosen = resolve(preset="paper", crossover=0.0, grammar="<s> ::= <x> + <x> + <x> + <x> + <x>\n<x> ::= @G")
    parents = ragged([[100_001] * 9] * 4000)
    flipped = Codons(tabulate(chosen), chosen).breed(parents, np.random.default_rng(0)).values != 100_001
    np.testing.assert_allclose(flipped.reshape(-1, 9).mean(axis=0)[:6], 0.1, atol=0.02)
    assert not flipped.reshape(-1, 9)[:, 6:].any()


def test_crossover_joins_one_parents_head_to_the_others_tail():
    chosen = resolve(
        preset="paper", crossover=1.0, mutation=0.0, grammar="<s> ::= <x> + <x> + <x>\n<x> ::= @G"
    )
    children = Codons(tabulate(chosen), chosen).breed(
        ragged([[1] * 6, [2] * 6] * 50), np.random.default_rng(0)
    )
    runs = [[codon for codon, _ in itertools.groupby(children.row(row))] for row in range(100)]
    assert runs == [[1, 2], [2, 1]] * 50
    assert set(children.lengths.reshape(-1, 2).sum(axis=1)) == {12}
    assert len(set(children.lengths)) > 3


def test_the_first_generation_ramps_up_to_the_initial_depth():
    chosen = CASES["paper"]
    derivations, productions = (
        Grower(chosen.parsed_grammar).ramped(60, 10, np.random.default_rng(0)),
        tabulate(chosen),
    )
    choices = (to_choices(productions, derivations.row(row)).tolist() for row in range(60))
    assert [depth(unfold(chosen.parsed_grammar, c, 17)) for c in choices] == [5, 6, 7, 8, 9, 10] * 10


def test_a_tournament_of_four_favours_the_best_as_theory_says():
    winners = tournament(np.arange(10.0)[:, None], 20_000, np.random.default_rng(0), size=4)
    assert np.mean(winners == 0) == pytest.approx(1 - 0.9**4, abs=0.01)


@pytest.mark.parametrize("preset", ["paper", "default"])
def test_the_best_is_never_lost_and_threads_change_nothing(preset):
    histories = []
    for threads in (1, 3):
        evolution, random = started(resolve(preset=preset, population=51), threads)
        histories.append([])
        for _ in range(15):
            evolution.step(random)
            histories[-1].append(evolution.population.losses.min())
        assert len(evolution.population) == 51
    assert histories[0] == histories[1] == sorted(histories[0], reverse=True)
    assert histories[0][-1] < histories[0][0]


def test_a_generation_with_no_valid_individual_is_survived():
    rare = "<s> ::= exp(G(t) * <n>) | exp(G(t) * <n>) | <t>\n<t> ::= exp(G(t) * <n>) | <u>\n"
    rare += "<u> ::= exp(G(t) * <n>) | exp(G(t) * <n>) | exp(G(t) * <n>) | G(t)\n<n> ::= [5..9]"
    starts = (started(resolve(preset="paper", grammar=rare, population=4), seed=seed) for seed in range(20))
    evolution, random = next(start for start in starts if start[0].best_score() is None)
    for _ in range(60):
        evolution.step(random)
    assert evolution.best_score() > 0.99


@pytest.mark.parametrize("search", ["ge", "structured"])
def test_immigrants_enter_only_if_better_and_then_breed(search):
    grammar = "<s> ::= G(t) + <n> * dG5 + <n> * dG10\n<n> ::= [0..2000]"
    chosen = resolve(
        preset="paper", grammar=grammar, search=search, population=30, loss="rmse", elite_share=0
    )
    evolution, random = started(chosen)

    def formulas():
        return [equation.choices for equation in evolution.leaders(30)]

    assert not any(choices[1] == 30 for choices in formulas())
    evolution.step(random)
    worse_than_all = Derived((0, 2000, 2000))
    evolution.population = evolution.population.take(np.repeat(evolution.population.ranking()[:10], 3))
    assert evolution.take_in([worse_than_all, Derived((0, 30, 1))], random) == [False, True]
    assert formulas()[0] == (0, 30, 1) and len(evolution.population) == 30
    for _ in range(4):
        evolution.step(random)
    assert any(choices[1] == 30 and choices[2] != 1 for choices in formulas())


def test_rows_that_differ_have_different_hashes():
    rows = [row for length in range(6) for row in itertools.product(range(6), repeat=length)]
    assert len(set(ragged(rows).hashes().tolist())) == len(rows)


def test_no_formula_is_scored_twice():
    evolution, random = started(resolve(preset="paper", grammar="<s> ::= G(t) + <n>\n<n> ::= [1..5]"))
    for _ in range(10):
        evolution.step(random)
    assert evolution.evaluations == 5


@pytest.mark.parametrize("preset", ["default", "free"])
def test_cached_least_squares_matches_numpy_however_full_the_cache(preset):
    chosen = resolve(preset=preset)
    grammar, productions = chosen.parsed_grammar, tabulate(chosen)
    columns, given_examples = examples(chosen)
    derivations = Grower(grammar).ramped(400, 10, np.random.default_rng(0))  # more terms than there are slots
    programs, objective = emit(productions, derivations), row_objective(given_examples, chosen, ThreadPool())
    fits, again = fit(programs, objective.cache), fit(programs.take(np.arange(400)[::-1]), objective.cache)
    np.testing.assert_array_equal(fits.errors, again.errors[::-1])
    change = given_examples.target_mg_dl - columns["G(t)"]
    for row in np.flatnonzero(programs.lengths)[::10]:
        tree = unfold(grammar, to_choices(productions, derivations.row(row)).tolist(), 17)
        formulas = sum_of_tree(grammar, tree).terms
        terms = np.array([np.broadcast_to(evaluate(t, columns), 600) for t in formulas])
        ranges = [weight_range(t, chosen.framing) if chosen.signs else (-np.inf, np.inf) for t in formulas]
        weights = bounded_weights(terms @ terms.T, terms @ change, np.array(ranges))
        wanted, penalty = weights @ terms, RIDGE * weights**2 @ (terms**2).sum(axis=1)
        got = fits.weights[fits.terms.starts[row] + 1 : fits.terms.starts[row + 1]] @ terms
        np.testing.assert_allclose(got, wanted, atol=0.2)
        assert fits.errors[row] == pytest.approx(np.sum((change - wanted) ** 2) + penalty, rel=2e-3, abs=20)


def test_the_search_finds_a_known_sum_despite_outliers():
    chosen = resolve(grammar="<s> ::= G(t) + w + w * <x> + w * <x>\n<x> ::= @dG | tanh(<y>)\n<y> ::= @dG")
    columns, clean = examples(chosen, 2000)
    clean.target_mg_dl[::25] += 150
    evolution, random = (
        Evolution(row_objective(clean, chosen, ThreadPool()), chosen),
        np.random.default_rng(0),
    )
    evolution.begin_round(NOTHING, NOTHING, random)
    evolution.begin_round(evolution.ranked_genomes(), evolution.by_size, random)
    found = evaluate(realise(Candidate(tuple(evolution.leaders(1))), chosen).formula, columns)
    # Plain least squares would be 6 mg/dL too high.
    assert np.median(np.abs(found - clean.target_mg_dl)) < 1
