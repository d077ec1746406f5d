"""The methods of the forecast task. Each learner is also offered bagged."""

import importlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from flea.settings import Settings
from flea_lab.compare import regressors
from flea_lab.compare.arima import arima
from flea_lab.compare.bagging import bagged
from flea_lab.compare.method import Budget, Method, Outcome, random_for
from flea_lab.compare.samples import Learner, Samples
from flea_lab.compare.searches import evolve, search_settings
from flea_worker.engine.thread_pool import ThreadPool
from flea_worker.record import Record
from flea_worker.tasks import worker_task
from flea_worker.warm_up import warm_up

_DEFAULT_BAGS = ("tree",)


def _persistence(record: Record, settings: Settings, budget: Budget) -> Outcome:
    problem = worker_task("forecast").problem(record, settings, ThreadPool())
    return Outcome(score=problem.baseline("test"), size=1, formula="G(t)")


def _learn(name: str, learner: Learner, record: Record, settings: Settings, budget: Budget) -> Outcome:
    samples = Samples(record, settings)
    return samples.outcome(learner(samples, samples.known, budget, random_for(record, settings, name)))


def _pair(
    name: str,
    summary: str,
    learner: Learner,
    *needs: str,
    prepare: Callable[[Settings], object] = Method.prepare,
) -> tuple[Method, Method]:
    single = Method(name, summary, partial(_learn, name, learner), "torch" not in needs, needs, prepare)
    return single, replace(
        single,
        name=f"bagged-{name}",
        summary=f"the mean of several members, each {summary}",
        run=partial(_learn, f"bagged-{name}", partial(bagged, learner)),
        default=name in _DEFAULT_BAGS,
    )


def _search(name: str, summary: str, search: str | None) -> tuple[Method, Method]:
    def prepare(settings: Settings) -> None:
        warm_up(search_settings(search, settings, Budget()))

    return _pair(name, summary, partial(evolve, search), prepare=prepare)


def _load_networks(settings: Settings) -> None:
    importlib.import_module("flea_lab.compare.networks").warm_up()


def _network(name: str, summary: str) -> tuple[Method, Method]:
    learner = partial(regressors.network, name)  # type: ignore[arg-type]
    return _pair(name, f"{summary} on six readings", learner, "torch", prepare=_load_networks)


_LINEAR = ("sklearn.linear_model", "sklearn.pipeline", "sklearn.svm")
_PAIRS = (
    _pair("linear", "a linear regression on all inputs", regressors.linear, *_LINEAR),
    _pair("forest", "a random forest on all inputs", regressors.forest, "sklearn.ensemble"),
    _pair("arima", "an ARIMA model of glucose, fitted once", arima),
    _pair("arima-online", "an ARIMA model of glucose, refitted at each reading", partial(arima, online=True)),
    _pair("svr", "a linear support vector regression on six readings", regressors.svr, *_LINEAR),
    _pair("tree", "an unpruned regression tree on six readings", regressors.tree, "sklearn.tree"),
    _network("lstm", "an LSTM of 32 cells"),
    _network("gru", "a GRU of 32 cells"),
    _network("cnn", "two convolutions of 256 filters"),
    _search("ge", "a formula from grammatical evolution", "ge"),
    _search("gp", "a formula from tree GP", "gp"),
    _search("gp-os", "a formula from tree GP with strict offspring selection", "gp-os"),
    _search("moge", "a formula from NSGA-II on RMSE and the Clarke penalty", "moge"),
)

METHODS = (
    Method("persistence", "the latest reading, unchanged", _persistence),
    *(single for single, _ in _PAIRS),
    *(bag for _, bag in _PAIRS),
    _search("flea", "a formula from FLEA's own search, without exchange", None)[1],
)
