"""The federation in one process against the real one, with its processes and TLS."""

from dataclasses import replace

import pytest

from flea.errors import InputError
from flea_lab.federate import federate
from flea_master.results.files import load_results, write_results
from tests.lab.study.tiny import OPTIONS, cohort_in, tiny


@pytest.mark.parametrize(
    ("preset", "exchange", "max_immigrants"),
    [("default", True, 1), ("default", False, 20), ("paper", True, 20), ("paper", False, 20)],
)
def test_it_gives_the_same_models_and_matrix_as_flea_run(
    flea, people, tmp_path, preset, exchange, max_immigrants
):
    config, real, ours = tmp_path / "settings.toml", tmp_path / "real", tmp_path / "ours"
    config.write_text(
        f"preset = {preset!r}\nexchange = {exchange}\nmax_immigrants = {max_immigrants}".lower()
    )
    data = (people / "learners", "--newcomers", people / "newcomers" / "sim-4.csv")
    done = flea("run", *data, "--config", config, "--seed", 5, *OPTIONS, "--out", real)
    assert done.returncode == 0, done.stderr

    cohort = cohort_in(people)
    settings = tiny(preset=preset, exchange=exchange, max_immigrants=max_immigrants, seed=5)
    write_results(federate(cohort.learners[::-1], settings, cohort.newcomers[:1]), ours)

    expected, found = load_results(real), load_results(ours)
    assert found.models == expected.models
    assert (found.chosen, found.matrix) == (expected.chosen, expected.matrix)
    assert [replace(r, seconds=0) for r in found.rounds] == [replace(r, seconds=0) for r in expected.rounds]
    assert (ours / "matrix.csv").read_bytes() == (real / "matrix.csv").read_bytes()
    # The comparison means something only if models did travel.
    assert any(part.adopted for r in found.rounds for part in r.contributions.values()) == exchange
    assert ("merged" in found.models) == (exchange and preset == "default")


def test_a_patient_cannot_also_be_a_newcomer(people):
    learners = cohort_in(people).learners
    with pytest.raises(InputError, match="different name"):
        federate(learners, tiny(), learners[:1])
