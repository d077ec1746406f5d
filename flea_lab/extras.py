"""Libraries that only an extra installs."""

import importlib
from types import ModuleType

from flea.errors import InputError


def require(module: str, extra: str) -> ModuleType:
    """The module, or an error that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs {module}, which comes with FLEA's {extra!r} extra ({error}). "
            f'In a clone of FLEA, run: pip install ".[{extra}]"'
        ) from None
