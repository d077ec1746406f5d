"""Ctrl-C ends a command with exit code 130 and no traceback, even in the middle of an import."""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

INTERRUPTED = 128 + signal.SIGINT


@contextmanager
def quiet_interrupts() -> Iterator[None]:
    """The signal is noted, since an extension module interrupted as it loads raises an error of its own."""
    interrupted = False

    def interrupt(*_: object) -> None:
        nonlocal interrupted
        interrupted = True
        raise KeyboardInterrupt

    def unraisable(problem: Any) -> None:
        """Python would print an interrupt that lands in a callback or a finaliser, and then carry on."""
        if issubclass(problem.exc_type, KeyboardInterrupt):
            os._exit(INTERRUPTED)
        if not interrupted:
            sys.__unraisablehook__(problem)

    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, interrupt)
    sys.unraisablehook = unraisable
    try:
        yield
    except (KeyboardInterrupt, Exception) as error:
        if not interrupted and not isinstance(error, KeyboardInterrupt):
            raise
        sys.exit(INTERRUPTED)
    finally:
        if signal.getsignal(signal.SIGINT) is interrupt:
            signal.signal(signal.SIGINT, signal.SIG_DFL)  # for the interpreter's own shutdown
