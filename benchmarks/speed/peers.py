"""Our search, plain NumPy and Operon: the same training rows, the same budget, one thread each."""

import time
from dataclasses import dataclass

import numpy as np
from pyoperon.sklearn import SymbolicRegressor

from flea.language.formula import evaluate, size
from flea.models.model import Candidate, realise
from flea.scoring.scores import weighted_f1
from flea.settings.configuration import resolve
from flea_worker.engine.ragged import ragged
from flea_worker.engine.thread_pool import ThreadPool
from flea_worker.readers import find_patients
from flea_worker.search.evolution import Evolution
from flea_worker.tasks.forecast.inputs import Inputs
from flea_worker.tasks.forecast.problem import ForecastProblem
from flea_worker.warm_up import warm_up
from flea_worker.windows import split_windows

BUDGET = 100_000
OPERON_LENGTH = 20  # about the size of the formulas that the paper's search settles on
OPERON_SYMBOLS = "add,sub,mul,aq,logabs,sqrtabs,sin,tanh,exp,abs,constant,variable"
PAPER, DEFAULT = resolve(preset="paper"), resolve(population=200, generations=BUDGET // 200)


@dataclass(frozen=True)
class Effort:
    cpu_s: float
    formulas: int  # scored, with no cache hit counted
    rows: int
    nodes: float  # mean size in the last generation
    reached_s: float = np.nan  # until Operon's final validation RMSE was first met


def examples(record, split):
    windows = split_windows(record, PAPER.horizon, PAPER.history_min)[split]
    inputs = Inputs(record, PAPER, windows.times_s)
    return {name: inputs[name] for name in PAPER.parsed_grammar.input_names}, windows.target_mg_dl


def operon(record, budget):
    (columns, target), (held_out, held_out_target) = examples(record, "train"), examples(record, "validation")
    search = SymbolicRegressor(
        allowed_symbols=OPERON_SYMBOLS,
        population_size=PAPER.population,
        tournament_size=PAPER.tournament,
        generations=10**6,
        max_evaluations=budget,
        max_length=OPERON_LENGTH,
        random_state=0,
    )
    started = time.process_time()
    search.fit(np.column_stack(list(columns.values())), target)
    cpu_s = time.process_time() - started
    forecasts = np.clip(search.predict(np.column_stack(list(held_out.values()))), 40, 400)
    nodes = np.mean([individual.Genotype.Length for individual in search.individuals_])
    effort = Effort(cpu_s, search.stats_["evaluation_count"], len(target), nodes)
    return effort, np.sqrt(np.mean((forecasts - held_out_target) ** 2))


def operon_in_full(record):
    """Operon reports no progress, so its budget is halved for as long as it still gets as far."""
    effort, final_rmse = operon(record, BUDGET)
    reached_s, budget = effort.cpu_s, BUDGET // 2
    while budget >= PAPER.population:
        shorter, rmse = operon(record, budget)
        if not rmse <= final_rmse:
            break
        reached_s, budget = shorter.cpu_s, budget // 2
    return Effort(effort.cpu_s, effort.formulas, effort.rows, effort.nodes, reached_s), final_rmse


def flea(record, settings, goal_rmse):
    problem, random = ForecastProblem(record, settings, ThreadPool()), np.random.default_rng(0)
    evolution = Evolution(problem.objectives[0], settings)
    cpu_s, reached_s, formulas, state = 0.0, np.nan, 0, (ragged([]), ragged([]))
    for generation in range(settings.generations):
        started = time.process_time()
        if generation % settings.migration_interval == 0:
            formulas += evolution.evaluations
            state = (evolution.ranked_genomes(), evolution.by_size) if generation else state
            evolution.begin_round(*state, random)
        evolution.step(random)
        cpu_s += time.process_time() - started
        if np.isnan(reached_s):
            best = realise(Candidate(tuple(evolution.leaders(1))), settings)
            reached_s = cpu_s if problem.score(best, "validation").rmse <= goal_rmse else np.nan
    sizes = evolution.programs(evolution.population.genomes).lengths
    rows = evolution.objective.table.rows
    effort = Effort(cpu_s, formulas + evolution.evaluations, rows, sizes[sizes > 0].mean(), reached_s)
    return effort, evolution


def plain_numpy(record, evolution):
    """Scores the paper search's last generation. It does no breeding, which flatters it."""
    columns, target = examples(record, "train")
    columns = {name: column.astype(np.float64) for name, column in columns.items()}
    formulas = [
        realise(Candidate((leader,)), PAPER).formula for leader in evolution.leaders(PAPER.population)
    ]
    started = time.process_time()
    for formula in formulas * 3:
        weighted_f1(target, np.broadcast_to(evaluate(formula, columns) * 18.0156, len(target)))
    return Effort(
        time.process_time() - started, 3 * len(formulas), len(target), np.mean(list(map(size, formulas)))
    )


def measure(cohort):
    warm_up(PAPER)
    warm_up(DEFAULT)
    efforts = {name: [] for name in ("Operon", "FLEA, paper", "FLEA, default", "NumPy")}
    for source in find_patients([cohort]):
        record = source.read()
        theirs, goal_rmse = operon_in_full(record)
        paper, evolution = flea(record, PAPER, goal_rmse)
        found = (theirs, paper, flea(record, DEFAULT, goal_rmse)[0], plain_numpy(record, evolution))
        for collected, effort in zip(efforts.values(), found, strict=True):
            collected.append(effort)

    def rate(name):
        return sum(e.formulas * e.rows for e in efforts[name]) / sum(e.cpu_s for e in efforts[name])

    print("\n| Search | Formulas scored | Mean nodes | CPU s | Million formula-rows a second | Over Operon |")
    print("|---" * 6 + "|")
    for name, parts in efforts.items():
        totals = f"{sum(e.formulas for e in parts):,} | {np.mean([e.nodes for e in parts]):.0f}"
        speed = f"{rate(name) / 1e6:.0f} | {rate(name) / rate('Operon'):.1f}"
        print(f"| {name} | {totals} | {sum(e.cpu_s for e in parts):.1f} | {speed} |")
    print("\nCPU s to reach Operon's final validation RMSE, patient by patient:\n")
    for name in list(efforts)[:3]:
        times = ("never" if np.isnan(e.reached_s) else f"{e.reached_s:.2f}" for e in efforts[name])
        print(f"- {name}: {', '.join(times)}")
