"""Runs spread over this machine's cores with joblib, or over a Dask cluster. Both yield as runs finish."""

import logging
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import closing
from functools import cache
from importlib import metadata
from typing import Any

import flea
from flea.errors import FleaError, InputError
from flea.settings import Settings
from flea.storage.logs import counted
from flea_lab.extras import require
from flea_lab.federate import federate
from flea_lab.study.plan import Cohort
from flea_master.results import Results
from flea_worker.warm_up import warm_up

DISTRIBUTION = "flea-federation"
WORKER_WAIT_S = 120
_RESUME = "The finished runs are kept: run the same command to resume."

Say = Callable[[str], None]
Finishing = Generator[tuple[int, Results], None, None]  # each run's index, with its results
Executor = Callable[[Cohort, Sequence[Settings], Say], Finishing]


def _run(index: int, cohort: Cohort, settings: Settings) -> tuple[int, Results]:
    return index, federate(cohort.learners, settings, cohort.newcomers)


def _run_for(parent: int, index: int, cohort: Cohort, settings: Settings) -> tuple[int, Results]:
    if os.getpid() != parent:
        _serve_only(os.getppid())
    return _run(index, cohort, settings)


@cache
def _serve_only(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def over_cores(cohort: Cohort, runs: Sequence[Settings], say: Say, *, at_once: int | None) -> Finishing:
    joblib = require("joblib", "lab")
    warm_up(runs[0], say)  # or each process would compile for itself
    # Without max_nbytes=None, long records would go through temporary files and arrive read-only.
    parallel = joblib.Parallel(
        n_jobs=min(at_once or joblib.cpu_count(), len(runs)),
        return_as="generator_unordered",
        batch_size=1,
        max_nbytes=None,
    )
    warnings.filterwarnings("ignore", ".*adjusting the input task iterator", UserWarning)  # on an early end
    try:
        yield from parallel(joblib.delayed(_run_for)(os.getpid(), i, cohort, s) for i, s in enumerate(runs))
    except BrokenExecutor:
        raise FleaError(f"A run's process died. If memory ran out, lower --jobs. {_RESUME}") from None


def over_cluster(cohort: Cohort, runs: Sequence[Settings], say: Say, *, address: str) -> Finishing:
    distributed = require("distributed", "lab")
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # its tracebacks say no more than we do
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError, AssertionError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address[:100]!r} ({str(error)[:200]}). "
            "Check that it is running, and give its address as in tcp://HOST:8786."
        ) from None
    with closing(client):
        try:
            workers = _checked_workers(client, say)
            say(f"Sending every patient's records to {counted(workers, 'Dask worker')} at {address}.")
            # Every worker gets a copy, so that the loss of one costs only the runs that it was on.
            (shared,) = client.scatter([cohort], broadcast=True, hash=False)
            futures = (client.submit(_run, i, shared, s, pure=False) for i, s in enumerate(runs))
            for future in distributed.as_completed(futures, loop=client.loop):
                yield future.result()
        except (OSError, CancelledError, distributed.KilledWorker) as error:
            raise FleaError(f"The Dask cluster failed ({str(error)[:200].strip()}). {_RESUME}") from None


def _checked_workers(client: Any, say: Say) -> int:
    """How many there are. No record is sent until all are known to have this FLEA."""
    if not client.nthreads():
        say(f"Waiting up to {WORKER_WAIT_S} s for the cluster's first worker.")
        try:
            client.wait_for_workers(1, timeout=WORKER_WAIT_S)
        except TimeoutError:
            raise InputError("The Dask cluster has no workers. Start some with `dask worker`.") from None
    versions = client.run(metadata.version, DISTRIBUTION, on_error="return")
    for worker, version in versions.items():
        if version != flea.__version__:
            found = f"FLEA {version}" if isinstance(version, str) else "no FLEA"
            raise InputError(
                f"The Dask worker {worker} has {found}. "
                f"Install FLEA {flea.__version__} throughout the cluster."
            )
    return len(versions)
