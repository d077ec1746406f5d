import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flea.language.derivation import unfold
from flea_worker.engine.productions import tabulate, to_choices
from flea_worker.engine.ragged import ragged
from flea_worker.engine.thread_pool import ThreadPool
from flea_worker.search.catalogue import row_objective
from flea_worker.search.dsge import ChoiceLists
from flea_worker.search.evolution import Evolution
from flea_worker.search.grow import Grower
from flea_worker.search.lexicase import epsilon_lexicase
from flea_worker.search.objectives import Examples
from tests.worker.tasks.postmeal.records import settings_for

BUSHY = "<e> ::= (<e> + <e> + <e> + <e>) | (<e> * <e> * <e>) | G(t)"
TWO_LISTS = "<s> ::= <a> + <b> * <a>\n<a> ::= [1..9]\n<b> ::= G(t) | dG15 | hours"


def family(seed=0, count=20, **changes):
    settings, random = settings_for(**changes), np.random.default_rng(seed)
    genome = ChoiceLists(tabulate(settings), settings)
    derivations = Grower(settings.parsed_grammar).ramped(count, settings.initial_depth, random)
    return settings, genome, derivations, random


def rows(batch):
    return [batch.row(row).tolist() for row in range(batch.rows)]


def test_a_genome_is_one_list_for_each_nonterminal():
    settings, genome, _, random = family(grammar=TWO_LISTS)
    (derivation,) = rows(genome.decode(ragged([[1, 3, 1, 0, 6, 2, 8, 1]])))  # the 8 is spare
    assert to_choices(tabulate(settings), np.array(derivation)).tolist() == [0, 6, 1, 2]
    assert rows(genome.encode(ragged([derivation]), random)) == [[1, 2, 1, 0, 6, 2, 1]]


@given(
    st.integers(0, 1000), st.sampled_from([{}, {"preset": "paper"}, {"grammar": BUSHY}]), st.integers(5, 12)
)
def test_every_child_is_a_whole_derivation_within_the_limits(seed, changes, depth):
    limits = {"initial_depth": 5, "max_depth": depth, "mutation": 0.3}
    settings, genome, derivations, random = family(seed, 6, **changes | limits)
    genomes, productions = genome.encode(derivations, random), tabulate(settings)
    assert rows(genome.decode(genomes)) == rows(derivations)
    for _ in range(5):
        genomes = genome.breed(genomes, random)
    for derivation in rows(genome.decode(genomes)):
        choices = to_choices(productions, np.array(derivation)).tolist()
        assert unfold(settings.parsed_grammar, choices, depth).choices() == choices


def test_crossover_shares_out_whole_lists():
    _, genome, _, random = family(grammar=TWO_LISTS, crossover=1, mutation=0)
    children = rows(genome.breed(ragged([[1, 2, 1, 0, 1, 2, 0], [1, 2, 1, 0, 7, 8, 2]] * 30), random))
    couples = {(*first[4:], *second[4:]) for first, second in zip(children[::2], children[1::2], strict=True)}
    assert couples == {(1, 2, 0, 7, 8, 2), (7, 8, 2, 1, 2, 0), (1, 2, 2, 7, 8, 0), (7, 8, 0, 1, 2, 2)}


def test_a_mutation_changes_a_used_choice_and_leaves_the_spare_ones():
    _, genome, _, random = family(grammar=TWO_LISTS, crossover=0, mutation=1)
    parent = [1, 3, 1, 0, 6, 2, 8, 1]
    for child in rows(genome.breed(ragged([parent] * 20), random)):
        assert np.flatnonzero(np.array(child) != parent).tolist() == [4, 5, 7]


def test_lexicase_picks_specialists_whatever_their_mean():
    cases = np.array([[0, 100], [100, 0], [20, 20], [21, 21], [22, 22]], float)
    parents = epsilon_lexicase(np.column_stack([cases.mean(axis=1), cases]), 2000, np.random.default_rng(0))
    assert np.bincount(parents, minlength=5) / 2000 == pytest.approx([0.5, 0.5, 0, 0, 0], abs=0.04)


def test_lexicase_forgives_a_miss_within_epsilon():
    # Plain lexicase would never pick the third, which is best at nothing.
    cases = np.array([[0, 50], [50, 0], [1, 1], [30, 30], [40, 40]], float)
    parents = epsilon_lexicase(np.column_stack([cases.mean(axis=1), cases]), 100, np.random.default_rng(0))
    assert set(parents) == {2}


def test_the_search_runs_on_an_objective_with_one_measure():
    grammar = "<s> ::= <a> * G(t) + <b>\n<a> ::= [1..9]\n<b> ::= [10..99]"
    settings, random = settings_for(grammar=grammar, population=50), np.random.default_rng(0)
    x = random.uniform(20, 80, 64)
    evolution = Evolution(row_objective(Examples([x], 3 * x + 47, 1.0), settings, ThreadPool()), settings)
    evolution.begin_round(ragged([]), ragged([]), random)
    for _ in range(100):
        evolution.step(random)
    assert evolution.leaders(1)[0].choices == (0, 2, 37)
