"""Taking a withdrawn patient's models out of the workers' homes that `flea run` keeps inside its folder."""

import re
import shutil
from contextlib import suppress
from functools import partial
from itertools import filterfalse
from pathlib import Path

from flea.errors import InputError
from flea.models.model_file import load_model
from flea.storage.homes import RUNS_FOLDER
from flea.storage.logs import Log

_QUOTES_A_MODEL = re.compile(r"\S+ \w+ +the global model is in ")  # without saying whose it was


def forget_patient(workers: Path, name: str) -> None:
    """The patient's own home goes. So do the others' copies of a global model that was the patient's."""
    for home in (path for path in workers.iterdir() if (path / "identity.json").is_file()):
        if home.name == name:
            shutil.rmtree(home)
            continue
        for folder in (home, *(home / RUNS_FOLDER).glob("*")):
            with suppress(InputError):
                if load_model(folder / "global.json").origin == name:
                    (folder / "report.html").unlink(missing_ok=True)
                    (folder / "global.json").unlink()
        Log("flea.worker").rewrite(home / "worker.log", partial(filterfalse, _QUOTES_A_MODEL.match))
