"""Joedicke et al.'s four searches as learners, on the federation's own engine and loop.

Formulas have at most 100 nodes. For gp and gp-os, trees are derivations at most 14 deep, not HeuristicLab's
trees of ten levels, and crossover 0.9 and mutation 0.25 are our choice. ge and moge have no wrapping,
position-independent grow, and lags every 5 minutes, not 15; their mutation of 0.1 is for each used codon.
"""

from typing import Any

import numpy as np

from flea.errors import FleaError
from flea.models.model import Candidate, Derived, Model, realise
from flea.scoring.glucose import mg_dl_per
from flea.settings import Settings
from flea.settings.configuration import built_in_grammar, with_changes
from flea_lab.compare.method import Budget, FrontPoint
from flea_lab.compare.samples import Fit, Samples
from flea_worker.engine.evaluation import run_formula
from flea_worker.engine.ragged import Ints, ragged
from flea_worker.engine.thread_pool import ThreadPool
from flea_worker.search.catalogue import row_objective
from flea_worker.search.clarke_objective import ZONE_PENALTIES
from flea_worker.search.evolution import Evolution
from flea_worker.search.interfaces import Losses, Objective, Random
from flea_worker.search.nsga import fronts
from flea_worker.search.objectives import Examples
from flea_worker.tasks.forecast.inputs import Inputs

_SHARED = {"loss": "rmse", "size_penalty": 0.0, "tournament": 4, "elite_share": 0.01, "merge": False}
_WITH_OUR_GRAMMAR = {"formula_unit": "mg/dL", "max_nodes": 100, "initial_depth": 8, "max_depth": 14}
_CODONS, _TREES = {"crossover": 0.7, "mutation": 0.1}, {"crossover": 0.9, "mutation": 0.25}
_RATES = {"ge": _CODONS, "moge": _CODONS, "gp": _TREES, "gp-os": _TREES}
_PAPER_POPULATION = {"ge": 400, "moge": 400, "gp": 1000, "gp-os": 1000}
_PAPER_GENERATIONS = 1000


def search_settings(search: str | None, settings: Settings, budget: Budget) -> Settings:
    """None is the federation's own search. A grammar that the user gave is kept."""
    if search is None:
        return settings
    changes: dict[str, Any] = {"search": search, **_SHARED, **_RATES[search]}
    changes["max_selection_pressure"] = budget.selection_pressure
    if settings.grammar == built_in_grammar(settings.task_spec.presets[settings.preset_name]["grammar"]):
        changes |= {"grammar": built_in_grammar("joedicke.bnf"), **_WITH_OUR_GRAMMAR}
        changes |= {"signs": False, "max_terms": None, "low_weight": 1.0, "borrowed_share": 0.0}
    if budget.searches == "paper":
        changes |= {"population": _PAPER_POPULATION[search], "generations": _PAPER_GENERATIONS}
    return with_changes(
        settings, **changes, migration_interval=changes.get("generations", settings.generations)
    )


def _run(objective: Objective, settings: Settings, random: Random) -> tuple[Losses, list[Derived]]:
    """The best formula of one run or, with two measures, its front."""
    evolution = Evolution(objective, settings)
    state = ragged([]), ragged([])
    for round_number in range(1, settings.rounds + 1):
        evolution.begin_round(*state, random)
        for _ in range(settings.generations_in(round_number)):
            evolution.step(random)
        state = evolution.ranked_genomes(), evolution.by_size
    population = evolution.population
    best = population.take(_unbeaten(population.losses))
    return best.losses, evolution.derived(best.genomes)


def _unbeaten(losses: Losses) -> Ints:
    """The valid rows that none dominates, each point once, by the first measure."""
    if losses.shape[1] == 1:
        rows = np.argsort(losses[:, 0], kind="stable")[:1]
    else:
        rows = np.flatnonzero(fronts(losses) == 0)
        rows = rows[np.unique(losses[rows, 0], return_index=True)[1]]
    valid: Ints = rows[np.isfinite(losses[rows, 0])]
    return valid


def evolve(search: str | None, samples: Samples, rows: Ints, budget: Budget, random: Random) -> Fit:
    """As in the paper, the model is the formula of any run with the least error on what it learnt from."""
    settings = search_settings(search, samples.settings, budget)
    scale = mg_dl_per(settings.formula_unit)
    inputs = Inputs(samples.record, settings, samples.times_s)
    columns = [inputs[name][rows] for name in settings.parsed_grammar.input_names]
    examples = Examples(columns, samples.known_mg_dl[rows], scale, by_class=True)
    objective = row_objective(examples, settings, ThreadPool())
    runs = [_run(objective, settings, dice) for dice in random.spawn(budget.runs)]
    losses, found = np.concatenate([run[0] for run in runs]), [part for run in runs for part in run[1]]
    if not found:
        raise FleaError("No formula of this grammar was valid. Change the grammar, or raise the population.")

    def tested(model: Model) -> Fit:
        test = {name: inputs[name][samples.test] for name in model.input_names}
        return Fit(run_formula(model.formula, test, len(samples.test)) * scale, model.size, model.text)

    kept = _unbeaten(losses)
    fits = [tested(realise(Candidate((found[row],)), settings)) for row in kept]
    if objective.measures == 1:
        return fits[0]
    front = tuple(_point(samples, fit, losses[row]) for fit, row in zip(fits, kept, strict=True))
    return Fit(fits[0].forecast_mg_dl, fits[0].size, fits[0].formula, front=front)


def _point(samples: Samples, fit: Fit, losses: Losses) -> FrontPoint:
    score = samples.outcome(fit).score
    return FrontPoint(
        training_rmse=losses[0],
        training_clarke_penalty=losses[1],
        test_rmse=score.rmse,
        test_clarke_penalty=float(np.dot(score.clarke, ZONE_PENALTIES)),
        size=fit.size,
        formula=fit.formula,
    )
