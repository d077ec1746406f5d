"""A released `flea init` command can be repeated on its home, whatever today's defaults are."""

import shutil

import pytest

from tests.release.comparing import assert_same_files
from tests.release.versions import TODAY


@pytest.mark.parametrize(
    "options",
    [
        "",
        "--preset default",
        "--preset paper",
        "--horizon 60 --seed 3 --generations 40 --no-exchange --units mmol/L --host 127.0.0.1 --port 7000",
        "--task postmeal",
        "--task blood --preset default --simulated",
    ],
)
def test_repeating_init_keeps_the_settings(release, tmp_path, options):
    made = release.output("init", *options.split())
    home = shutil.copytree(made, tmp_path / "home")
    TODAY.run("init", home, *options.split())
    assert_same_files(made, home, "settings.json", "federation.json")
    assert (home / "tls/authority.crt").read_bytes() == (made / "tls/authority.crt").read_bytes()


def test_other_settings_are_still_refused(release, tmp_path):
    made = release.output("init")
    home = shutil.copytree(made, tmp_path / "home")
    assert "horizon" in TODAY.run("init", home, "--horizon=60", code=2).stderr
    assert_same_files(made, home, "settings.json")
