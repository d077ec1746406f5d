"""The suite's own guard: a deprecation fails a test if our code causes it, and only then."""

import subprocess
import sys

import pytest


def warn_from(module, category):
    return f"import warnings; warnings.warn_explicit('old', {category}, 'file.py', 1, {module!r})"


@pytest.mark.parametrize("category", ["DeprecationWarning", "FutureWarning"])
def test_ours_is_an_error_here_and_in_a_child(category):
    with pytest.raises(Warning, match="old"):
        exec(warn_from("flea_master.store", category))  # noqa: S102
    for module, code in (("flea_master.store", 1), ("flea", 1), ("fleas.other", 0)):
        child = subprocess.run([sys.executable, "-c", warn_from(module, category)], capture_output=True)
        assert child.returncode == code, child.stderr
