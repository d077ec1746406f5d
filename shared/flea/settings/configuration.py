"""Settings from a preset, a TOML file and options, and to and from their stored form."""

import json
import re
import tomllib
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from flea.errors import InputError, did_you_mean
from flea.language.grammar import MAX_GRAMMAR_BYTES
from flea.language.ponyge import respelt
from flea.settings.framing import TaskName
from flea.settings.schema import Settings
from flea.settings.tasks import task_named
from flea.storage.files import read_small_text

MAX_SETTINGS_BYTES = 256 * 1024
PRESETS = ("default", "free", "paper")


def given_settings(config: Path | None = None, **options: Any) -> dict[str, Any]:
    """Only what the user said, in a file and in options. `from_given` fills in the rest."""
    written = _read_config(config) if config else {}
    return _overlay(written, {name: value for name, value in options.items() if value is not None})


def resolve(config: Path | None = None, **options: Any) -> Settings:
    """Options win over the file, and the file over the preset. An option that is None was not given."""
    return from_given(given_settings(config, **options))


def from_given(given: Mapping[str, Any]) -> Settings:
    given = dict(given)
    for name, known in (("task", get_args(TaskName)), ("preset", PRESETS)):
        if given.setdefault(name, Settings.model_fields[name].default) not in known:
            raise InputError(f"{given[name]!r} is no {name}. {did_you_mean(str(given[name]), known)}")
    presets = task_named(given["task"]).presets
    if "grammar" in given:
        # Stored and sent in FLEA's own spelling, which workers of any release can read.
        given["grammar"] = respelt(_grammar_text(given["grammar"], Path()))
    name = given["preset"]
    if name == "default" and not given.get("signs", _made_for_signs(given.get("grammar"))):
        name = "free"
    if given["preset"] == "free":
        given["preset"] = "default"  # its name in 0.1.0, whose workers can still run it
    preset = presets.get(name, presets["default"])
    return _validated(_overlay({**preset, "grammar": built_in_grammar(preset["grammar"])}, given))


def _made_for_signs(grammar: str | None) -> bool:
    """The default grammars and copies of them. Any other grammar runs as it did in 0.1.0."""
    return grammar is None or re.search(r"^[^#\n]*(\+ *\.\.\.|IA\(t\))", grammar, re.MULTILINE) is not None


def earlier_meanings(given: Mapping[str, Any]) -> list[Settings]:
    """What the same words meant in FLEA 0.1.0, whose default is now the preset `free`.

    A home, study or comparison that was begun with them goes on with them under the same command.
    """
    if given.get("preset", "default") != "default":
        return []
    try:
        then = from_given({**given, "preset": "free"})
    except InputError:
        return []
    return [then] if then.version == 1 else []


def with_changes(settings: Settings, **changes: Any) -> Settings:
    """A checked copy."""
    return _validated(_overlay(settings.model_dump(), changes))


def settings_from_json(text: str | bytes) -> Settings:
    """Read what `Settings.model_dump_json` wrote, here or on the master."""
    if len(text) > MAX_SETTINGS_BYTES:
        raise InputError(f"The settings are over {MAX_SETTINGS_BYTES:,} bytes. Shorten the grammar.")
    try:
        values = json.loads(text)
    except (ValueError, RecursionError):
        values = None
    if not isinstance(values, dict):
        raise InputError("The settings are damaged: they are no JSON object. Restore them from a copy.")
    return _validated(values)


def _overlay(under: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(under)
    for name, value in over.items():
        both_tables = isinstance(value, Mapping) and isinstance(merged.get(name), Mapping)
        merged[name] = _overlay(merged[name], value) if both_tables else value
    return merged


def _read_config(path: Path) -> dict[str, Any]:
    try:
        written = tomllib.loads(read_small_text(path, "settings file", MAX_SETTINGS_BYTES))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}. Write lines like: population = 200") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path} holds a value too deep or too long for a setting. Remove it.") from None
    values = {name.replace("-", "_"): value for name, value in written.items()}
    if len(values) < len(written):
        raise InputError(f"{path} gives a setting twice, spelt with - and with _. Keep one.")
    if "grammar" in values:
        values["grammar"] = _grammar_text(values["grammar"], path.parent)
    return values


def _grammar_text(grammar: Any, folder: Path) -> str:
    """`grammar` is BNF text, or the path of a file that holds it."""
    if not isinstance(grammar, str | Path):
        raise InputError('The setting grammar must be a path, such as: grammar = "mine.bnf"')
    if isinstance(grammar, str) and "::=" in grammar:
        return grammar
    return read_small_text(folder / grammar, "grammar", MAX_GRAMMAR_BYTES)


def built_in_grammar(name: str) -> str:
    return (resources.files("flea.language") / "grammars" / name).read_text(encoding="utf-8")


def _validated(values: Mapping[str, Any]) -> Settings:
    if values.get("version", 1) not in (1, 2):
        raise InputError(
            f"These settings have version {values['version']!r:.20}; this FLEA reads 1 and 2. Upgrade it."
        )
    try:
        settings = Settings.model_validate(values)
    except ValidationError as error:
        raise InputError(" ".join(_explain(problem) for problem in error.errors()[:3])) from None
    # This parses the grammar, so a broken one stops us now, and not in a worker.
    return settings.model_copy(update={"version": settings.least_version})


def _explain(problem: Mapping[str, Any]) -> str:
    place = [str(step) for step in problem["loc"]]
    name = ".".join(place)[:60]
    if problem["type"] == "extra_forbidden":
        section: Any = Settings if len(place) == 1 else Settings.model_fields[place[0]].annotation
        assert issubclass(section, BaseModel)
        return f"{name!r} is no setting. {did_you_mean(place[-1], section.model_fields)}"
    reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if not place:
        return f"The settings do not fit together: {reason}."
    return f"The setting {name} cannot be {problem['input']!r:.60}: {reason}."
