"""One search on one patient's training rows, on one thread: FLEA's, Operon's, and plain NumPy's scoring."""

import time
from dataclasses import dataclass

import numpy as np
from pyoperon.sklearn import SymbolicRegressor

from flea.language.formula import evaluate, size
from flea.models.model import Candidate, realise
from flea.scoring.glucose import mg_dl_per
from flea.scoring.scores import weighted_f1
from flea.settings.configuration import resolve
from flea_worker.engine.ragged import ragged
from flea_worker.engine.thread_pool import ThreadPool
from flea_worker.search.evolution import Evolution
from flea_worker.tasks.forecast.inputs import Inputs
from flea_worker.tasks.forecast.problem import ForecastProblem
from flea_worker.windows import split_windows

PAPER, DEFAULT = resolve(preset="paper"), resolve()
OPERON_SYMBOLS = "add,sub,mul,aq,logabs,sqrtabs,sin,tanh,exp,abs,constant,variable"


@dataclass(frozen=True)
class Effort:
    cpu_s: float
    formulas: int  # scored, with no cache hit counted
    rows: int
    nodes: float  # mean size in the last generation
    progress: tuple[tuple[float, float], ...] = ()  # CPU seconds so far, and the RMSE on validation data


def examples(record, settings, split):
    windows = split_windows(record, settings.horizon, settings.history_min)[split]
    inputs = Inputs(record, settings, windows.times_s)
    return {name: inputs[name] for name in settings.parsed_grammar.input_names}, windows.target_mg_dl


def operon(record, settings, seed, **options):
    """On the inputs of these settings' grammar."""
    columns, target = examples(record, settings, "train")
    held_out, held_out_target = examples(record, settings, "validation")
    search = SymbolicRegressor(
        allowed_symbols=OPERON_SYMBOLS,
        population_size=PAPER.population,
        tournament_size=PAPER.tournament,
        generations=10**6,
        random_state=seed,
        **options,
    )
    started = time.process_time()
    search.fit(np.column_stack(list(columns.values())), target)
    cpu_s = time.process_time() - started
    forecasts = search.predict(np.column_stack(list(held_out.values())))
    # Where its formula overflows the latest reading stands in, as in `flea predict`.
    now_mg_dl = held_out["G(t)"] * mg_dl_per(settings.formula_unit)
    forecasts = np.clip(np.where(np.isfinite(forecasts), forecasts, now_mg_dl), 40, 400)
    rmse = np.sqrt(np.mean((forecasts - held_out_target) ** 2))
    nodes = np.mean([individual.Genotype.Length for individual in search.individuals_])
    return Effort(cpu_s, search.stats_["evaluation_count"], len(target), nodes, ((cpu_s, rmse),))


def flea(record, settings, seed):
    """The clock stops while the best formula is scored on validation data, every tenth generation."""
    problem, random = ForecastProblem(record, settings, ThreadPool()), np.random.default_rng(seed)
    evolution = Evolution(problem.objectives[0], settings)
    cpu_s, progress, formulas, state = 0.0, [], 0, (ragged([]), ragged([]))
    for generation in range(settings.generations):
        started = time.process_time()
        if generation % settings.migration_interval == 0:
            formulas += evolution.evaluations
            state = (evolution.ranked_genomes(), evolution.by_size) if generation else state
            evolution.begin_round(*state, random)
        evolution.step(random)
        cpu_s += time.process_time() - started
        if generation % 10 == 9:
            best = realise(Candidate(tuple(evolution.leaders(1))), settings)
            progress.append((cpu_s, problem.score(best, "validation").rmse))
    sizes, rows = evolution.programs(evolution.population.genomes).lengths, evolution.objective.table.rows
    effort = Effort(cpu_s, formulas + evolution.evaluations, rows, sizes[sizes > 0].mean(), tuple(progress))
    return effort, evolution


def plain_numpy(record, evolution):
    """Scores the paper search's last generation. It does no breeding, which flatters it."""
    columns, target = examples(record, PAPER, "train")
    columns = {name: column.astype(np.float64) for name, column in columns.items()}
    formulas = [
        realise(Candidate((leader,)), PAPER).formula for leader in evolution.leaders(PAPER.population)
    ]
    started = time.process_time()
    for formula in formulas:
        weighted_f1(target, np.broadcast_to(evaluate(formula, columns) * 18.0156, len(target)))
    cpu_s = time.process_time() - started
    return Effort(cpu_s, len(formulas), len(target), np.mean(list(map(size, formulas))))
