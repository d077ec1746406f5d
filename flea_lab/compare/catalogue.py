"""The methods that a task offers, by name."""

import importlib
from collections.abc import Mapping, Sequence

from flea.errors import InputError, did_you_mean
from flea.settings.framing import TaskName
from flea_lab.compare.method import Method
from flea_lab.extras import require

PERSONAL, GLOBAL = "flea", "flea-global"
# These two come from one run over all the patients, and a `Method` sees only one.
FEDERATED = {
    PERSONAL: "the federation: each patient's own formula",
    GLOBAL: "the federation: its one formula for everyone",
}
_BAGS_IN_ALL = ("bagged-svr", "bagged-tree", "bagged-gp")


def methods_of(task: TaskName) -> Mapping[str, Method]:
    """The first is the task's baseline."""
    methods: Sequence[Method] = importlib.import_module(f"flea_lab.compare.{task}_methods").METHODS
    return {method.name: method for method in methods}


def summaries(task: TaskName) -> dict[str, str]:
    return {name: method.summary for name, method in methods_of(task).items()} | FEDERATED


def choose(task: TaskName, listed: str) -> list[str]:
    """The names in a list such as "default,lstm". `all` is every single method, and three bagged ones."""
    methods = methods_of(task)
    single = [name for name in methods if not name.startswith("bagged-") or name in _BAGS_IN_ALL]
    sets = {
        "default": [*(name for name, method in methods.items() if method.default), *FEDERATED],
        "all": [*single, *FEDERATED],
    }
    known, chosen = [*methods, *FEDERATED, *sets], []
    for name in listed.lower().replace(",", " ").replace("_", "-").split():
        if name.removeprefix("bagged-") in known and name not in known:
            raise InputError(f"{name.removeprefix('bagged-')} cannot be bagged. Leave out {name}.")
        if name not in known:
            raise InputError(f"{name[:40]!r} is no method of the {task} task. {did_you_mean(name, known)}")
        chosen += sets.get(name, [name])
    if not chosen:
        raise InputError(f"--methods names no method. {did_you_mean('', known)}")
    return list(dict.fromkeys(chosen))


def load_libraries(method: Method) -> None:
    """Raises InputError, with the install command, if an extra is missing."""
    for module in method.needs:
        require(module, "neural" if module.startswith("torch") else "lab")
