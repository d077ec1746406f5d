import json

import pytest

from flea.errors import InputError
from flea.language.syntax import parse_formula
from flea.models.model import Equation, Model
from flea.models.model_file import load_model, model_to_json, save_model
from flea.settings import Framing

MODEL = Model(Framing(horizon=60), (Equation(parse_formula("G(t) - 1.5 * tanh(dG5 / 10)")),), origin="p1")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_model_file_reads_back_however_it_was_resaved(tmp_path, encoding):
    save_model(MODEL, tmp_path / "m.json")
    (tmp_path / "m.json").write_text((tmp_path / "m.json").read_text(), encoding=encoding, newline="\r\n")
    assert load_model(tmp_path / "m.json") == MODEL


def changed(**changes):
    return json.dumps(json.loads(model_to_json(MODEL)) | changes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not JSON"),
        (model_to_json(MODEL)[:200], "not JSON"),
        ("[" * 100_000, "nested too deeply"),
        (" " * 2_000_000, "too large"),
        ('{"settings": {}}', "no FLEA model"),
        (changed(version=3), "Upgrade FLEA"),
        (changed(framing={"task": "forecast", "horizon": 30}), "lacks formula_unit"),
        (changed(equations=[]), "1 to 1 equations"),
        (changed(equations=[{"formula": "G(t) +"}]), "formula cannot be read"),
        (changed(equations=[{"formula": "G(t+5)"}]), "is no input"),
        (changed(equations=[{"formula": "F"}]), "is no input"),
        (changed(side={"below": "1"}), "side formulas"),
    ],
    ids=range(12),
)
def test_a_damaged_model_file_is_refused_with_the_cause(tmp_path, text, message):
    (tmp_path / "m.json").write_text(text)
    with pytest.raises(InputError, match=message):
        load_model(tmp_path / "m.json")
