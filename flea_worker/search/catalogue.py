"""The search and the objective that the settings name."""

import importlib
from functools import partial

from flea.settings import Settings
from flea_worker.engine.productions import Productions
from flea_worker.engine.thread_pool import ThreadPool
from flea_worker.search.codons import Codons
from flea_worker.search.genes import Genes
from flea_worker.search.interfaces import Search
from flea_worker.search.objectives import Examples, FittedSum, RowObjective
from flea_worker.search.selection import generational, tournament

# Each of these modules has a `search(productions, settings)`, and is loaded only if it is asked for.
_MODULES = {"dsge": "dsge", "gp": "trees", "gp-os": "offspring_selection", "moge": "nsga"}


def make_search(productions: Productions, settings: Settings) -> Search:
    if settings.search in _MODULES:
        module = importlib.import_module(f"flea_worker.search.{_MODULES[settings.search]}")
        search: Search = module.search(productions, settings)
        return search
    return Search(
        (Codons if settings.search == "ge" else Genes)(productions, settings),
        partial(tournament, size=settings.tournament),
        partial(generational, elite_share=settings.elite_share),
    )


def row_objective(examples: Examples, settings: Settings, thread_pool: ThreadPool) -> RowObjective:
    """The objective that these settings call for."""
    if settings.search == "moge":
        from flea_worker.search.clarke_objective import ClarkeObjective

        return ClarkeObjective(examples, settings, thread_pool)
    if settings.parsed_grammar.weighted:
        return FittedSum(examples, settings, thread_pool)
    return RowObjective(examples, thread_pool, by_class=examples.by_class and settings.loss == "f1")
