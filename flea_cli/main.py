"""The `flea` entry point."""

import errno
import gc
import importlib
import io
import os
import sys
from typing import TYPE_CHECKING, Annotated

import flea
from flea.errors import FleaError, InputError
from flea.storage.open_files import cause_and_remedy, raise_open_file_limit
from flea_cli.interrupts import quiet_interrupts

if TYPE_CHECKING:
    import typer

COMMANDS = (
    *("run", "predict", "explain", "inspect", "convert", "simulate", "pull", "watch"),
    *("init", "master", "invite", "revoke", "status", "worker", "site", "compose"),
    *("submit", "runs", "wait", "cancel", "approve", "disclosed"),
    *("study", "compare", "stats"),
)


def build_app(arguments: list[str]) -> "typer.Typer":
    import typer  # only now, when an interrupt is quiet

    def print_version(asked: bool) -> None:
        if asked:
            print(f"flea {flea.__version__}")
            raise typer.Exit

    def options(
        version: Annotated[
            bool, typer.Option("--version", callback=print_version, is_eager=True, help="Print the version.")
        ] = False,
    ) -> None:
        """Federated evolution of readable glucose forecasts for people with type 1 diabetes."""

    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        epilog=flea.NOTICE,
    )
    app.callback()(options)
    # A command that was named is the only one worth importing.
    for name in arguments[:1] if arguments and arguments[0] in COMMANDS else COMMANDS:
        app.command(name)(importlib.import_module(f"flea_cli.commands.{name}").command)
    return app


def main() -> None:
    # Our matrices are tiny: idle BLAS threads would only spin beside the workers.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(20_000)  # imports make many objects and little garbage, so collect less often
    raise_open_file_limit()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a console that lacks a character is no reason to fail
    try:
        with quiet_interrupts():
            build_app(sys.argv[1:])(prog_name="flea")
    except FleaError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(error.exit_code)
    except OSError as error:  # a full disk, or a path that cannot even be looked at
        if error.filename is None or error.errno == errno.EMFILE:
            print(f"Error: {cause_and_remedy(error, 'Put that right, and try again.')}", file=sys.stderr)
            sys.exit(FleaError.exit_code)
        where = f"{error.filename}: {error.strerror}"
        print(f"Error: Cannot use {where}. Check the path and its permissions.", file=sys.stderr)
        sys.exit(InputError.exit_code)
    finally:
        # Sweeping numba's objects as the interpreter shuts down would take a fifth of a short command.
        gc.freeze()
