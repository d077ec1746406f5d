import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flea.errors import InputError
from flea.language.derivation import unfold
from flea.language.formula import Input, evaluate
from flea.language.syntax import parse_formula
from flea.models.model import Candidate, realise
from flea.scoring.error_grids import clarke_zones
from flea.settings.configuration import built_in_grammar, resolve
from flea_lab.simulate import simulate_patient
from flea_worker.engine.code import compile_formulas
from flea_worker.engine.productions import tabulate, to_choices
from flea_worker.engine.ragged import ragged
from flea_worker.engine.thread_pool import ThreadPool
from flea_worker.learner import Learner
from flea_worker.search import nsga
from flea_worker.search.catalogue import row_objective
from flea_worker.search.clarke_objective import ZONE_PENALTIES, ClarkeObjective
from flea_worker.search.evolution import Evolution
from flea_worker.search.grow import Grower
from flea_worker.search.interfaces import Population
from flea_worker.search.objectives import Examples
from flea_worker.search.offspring_selection import strict_offspring
from flea_worker.search.trees import Trees

JOEDICKE = built_in_grammar("joedicke.bnf")
points = st.lists(st.tuples(st.integers(0, 6), st.integers(0, 6)), min_size=1, max_size=30)


def population(losses):
    losses = np.array(losses, float).reshape(len(losses), -1)
    return Population(ragged([index] for index in range(len(losses))), losses)


def examples_for(settings, rows=300):
    random = np.random.default_rng(0)
    columns = {name: random.normal(0, 10, rows) for name in settings.parsed_grammar.input_names}
    columns["G(t)"] = random.uniform(50, 300, rows)
    target = np.clip(columns["G(t)"] + 2 * columns["dG5"] + random.normal(0, 25, rows), 40, 400).round()
    return columns, Examples(list(columns.values()), target, 1.0)


def evolving(settings):
    columns, examples = examples_for(settings)
    evolution, random = (
        Evolution(row_objective(examples, settings, ThreadPool()), settings),
        np.random.default_rng(1),
    )
    evolution.begin_round(ragged([]), ragged([]), random)
    return evolution, random, columns, examples


def test_fronts_of_a_known_set():
    losses = np.array([[1, 5], [2, 3], [4, 1], [2, 5], [3, 3], [5, 5], [2, 3]], float)
    assert nsga.fronts(losses).tolist() == [0, 0, 0, 1, 1, 2, 0]


@given(points)
def test_fronts_are_those_of_peeling_off_the_undominated(pairs):
    left, expected, front = set(range(len(pairs))), {}, 0
    while left:
        beaten = {
            i
            for i in left
            for j in left
            if pairs[j] != pairs[i] and pairs[j][0] <= pairs[i][0] and pairs[j][1] <= pairs[i][1]
        }
        expected |= dict.fromkeys(left - beaten, front)
        left, front = beaten, front + 1
    assert nsga.fronts(np.array(pairs, float)).tolist() == [expected[i] for i in range(len(pairs))]


def test_crowding_of_a_known_front():
    losses = np.array([[4, 20], [0, 100], [10, 0], [1, 60], [11, 11], [12, 5]], float)
    distances = nsga.crowding(losses, nsga.fronts(losses))
    assert distances.tolist() == pytest.approx([0.9 + 0.6, np.inf, np.inf, 0.4 + 0.8, np.inf, np.inf])


def test_survivors_are_the_front_then_the_dominated_then_copies_then_the_invalid():
    losses = np.array([[np.inf, np.inf], [1, 60], [0, 100], [0, 100], [20, 99], [10, 0], [4, 20]])
    assert nsga.crowded_order(losses).tolist() == [2, 5, 6, 1, 4, 3, 0]
    assert nsga.crowded_order(losses[:1]).tolist() == [0]


def test_moge_never_loses_an_end_of_its_front():
    evolution, random, *_ = evolving(resolve(search="moge", grammar=JOEDICKE, population=40, size_penalty=0))
    ends = [evolution.population.losses.min(axis=0)]
    for _ in range(25):
        evolution.step(random)
        ends.append(evolution.population.losses.min(axis=0))
    assert (np.diff(ends, axis=0) <= 0).all() and (ends[-1] < ends[0]).all()


def test_immigrants_do_not_push_out_the_end_of_moges_front():
    settings = resolve(search="moge", grammar=JOEDICKE, population=4, size_penalty=0)
    evolution, random, *_ = evolving(settings)
    front = np.array([[1e3, 3], [2e3, 2], [3e3, 1], [4e3, 0]])  # any immigrant has a lower RMSE
    arrivals = evolution.leaders(1)
    evolution.population = Population(evolution.population.genomes, front)
    assert evolution.take_in(arrivals, random) == [True]
    assert evolution.population.losses[:, 1].min() == 0


def test_moge_refuses_the_postmeal_task():
    settings = resolve(task="postmeal", search="moge")
    with pytest.raises(InputError, match="another search"):
        nsga.search(tabulate(settings), settings)


@pytest.mark.parametrize("reference", [40, 58, 69, 70, 71, 129, 130, 155, 179, 180, 181, 240, 241, 290, 400])
def test_the_kernels_clarke_penalty_is_the_grids(reference):
    forecasts = np.arange(30.0, 411.0)
    programs = compile_formulas([parse_formula(f"{value}") for value in forecasts], [])
    objective = ClarkeObjective(
        Examples([], np.full(3, float(reference)), 1.0), resolve(preset="paper"), ThreadPool()
    )
    losses, clipped = objective.losses(programs), np.clip(forecasts, 40, 400)
    assert losses[:, 1].tolist() == (3 * np.take(ZONE_PENALTIES, clarke_zones(reference, clipped))).tolist()
    assert losses[:, 0] == pytest.approx(np.abs(clipped - reference))


def test_clarke_penalty_over_many_blocks_in_another_unit_and_with_an_overflow():
    true, said = np.random.default_rng(0).integers(40, 401, (2, 5003)).astype(float)
    objective = ClarkeObjective(Examples([said / 16], true, 16.0), resolve(preset="paper"), ThreadPool(2))
    losses = objective.losses(compile_formulas([Input("x"), parse_formula("exp(x * 99)")], ["x"]))
    assert losses[0, 1] == np.take(ZONE_PENALTIES, clarke_zones(true, said)).sum()
    assert losses[0, 0] == pytest.approx(np.sqrt(np.mean((true - said) ** 2)), rel=1e-5)
    assert not np.isfinite(losses[1, 0])


def test_clarke_penalty_of_a_grammar_with_weights_is_that_of_the_fitted_formula():
    grammar = "<f> ::= w + w * <x> + w * <x>\n<x> ::= G(t) | dG5 | dG10 | dG15"
    settings = resolve(search="moge", grammar=grammar, population=16, size_penalty=0)
    evolution, _, columns, examples = evolving(settings)
    found = evolution.derived(evolution.population.genomes)
    forecasts = [evaluate(realise(Candidate((part,)), settings).formula, columns) for part in found]
    zones = clarke_zones(examples.target_mg_dl, np.clip(forecasts, 40, 400))
    expected = np.take(ZONE_PENALTIES, zones).sum(axis=1)
    assert len(set(expected)) > 2
    assert evolution.population.losses[:, 1] == pytest.approx(expected, abs=10)  # weights travel rounded


class EveryFifthChildIsBetter:
    """The parents' losses are 2 and 4. The other children tie with the better parent, or lie between."""

    def __init__(self):
        self.made = 0

    def __call__(self, count):
        numbers = self.made + np.arange(count)
        self.made += count
        return population(np.array([3, 2, 3, np.inf, 1])[numbers % 5]), np.tile([1, 0], (count, 1))


def test_only_children_that_beat_both_parents_join_the_best():
    brood = EveryFifthChildIsBetter()
    following = strict_offspring(population([2] + [4] * 9), brood, max_pressure=100)
    assert following.losses[:, 0].tolist() == [2] + [1] * 9
    assert brood.made == 50


@pytest.mark.parametrize(("pressure", "ends"), [(4.4, True), (4.5, False)])
def test_offspring_selection_ends_exactly_at_its_pressure(pressure, ends):
    brood = EveryFifthChildIsBetter()  # nine places take 45 children
    assert (strict_offspring(population([2] + [4] * 9), brood, max_pressure=pressure) is None) == ends
    assert brood.made == round(10 * pressure)


def test_a_converged_gp_os_scores_nothing_more():
    settings = resolve(search="gp-os", grammar=JOEDICKE, population=20, max_selection_pressure=8)
    evolution, random, *_ = evolving(settings)
    first, counts = evolution.population.losses.min(), []
    for _ in range(100):
        evolution.step(random)
        counts.append(evolution.evaluations)
    assert counts[0] < counts[-20] == counts[-1]
    assert evolution.population.losses.min() < first


@pytest.mark.parametrize("grammar", [JOEDICKE, None, "<f> ::= G(t) | dG5", "<f> ::= G(t) | <f> + <f> + <f>"])
def test_trees_stay_in_the_grammar_and_within_its_depth(grammar):
    settings = resolve(search="gp", grammar=grammar, initial_depth=7, max_depth=9, crossover=0.9)
    productions, random = tabulate(settings), np.random.default_rng(0)
    trees, populations = Grower(settings.parsed_grammar).ramped(40, 7, random), set()
    for _ in range(30):
        trees = Trees(productions, settings).breed(trees.take(random.permutation(40)), random)
        populations.add(tuple(sorted(trees.hashes())))
    for row in range(40):
        unfold(settings.parsed_grammar, to_choices(productions, trees.row(row)).tolist(), 9)
    assert len(populations) > 3


@pytest.fixture(scope="module")
def records():
    return [simulate_patient(number, days=4).record for number in (1, 2)]


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("search", ["gp", "gp-os", "moge"])
def test_each_search_takes_immigrants_and_resumes_from_a_checkpoint(records, search, preset):
    small = {"population": 30, "generations": 8, "migration_interval": 4, "max_selection_pressure": 6}
    settings = resolve(preset=preset, search=search, **small)
    ours, theirs, restarted = (Learner(records[index], settings) for index in (0, 1, 0))
    first, immigrants = ours.evolve(1, {}), {"other": theirs.evolve(1, {}).best}
    assert Learner(records[0], settings).evolve(1, immigrants).adopted == ("other",)
    restarted.restore(ours.checkpoint())
    second = ours.evolve(2, immigrants)
    assert restarted.evolve(2, immigrants) == second
    assert realise(first.best, settings).size > 0 and len(second.history) == 4
