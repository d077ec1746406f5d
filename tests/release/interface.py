"""Prints the public interface of the FLEA that runs it, one fact a line.

`python -m tests.release.test_interface` ran it under the release to write v1/interface.txt.
"""

import ast
import contextlib
import importlib
import inspect
import runpy
import sys
from pathlib import Path
from unittest import mock

import typer

PACKAGES = ("flea", "flea_master", "flea_worker", "flea_lab", "flea_cli")
# The names and attributes that the release's manual gives.
DOCUMENTED = {
    "flea.errors": ["InputError"],
    "flea_worker": ["ReadOptions", "forecast", "load_model", "predict", "read_record"],
    "flea_lab.simulate": ["simulate_patient"],
    "flea_lab.stats": ["analyse", "diagram_svg", "render_text"],
}
ATTRIBUTES = {
    "patient": "record blood_mg_dl sensor_lag_min sensor_gain",
    "record": "iso_times",
    "forecast": "times_s forecast_mg_dl lower_mg_dl upper_mg_dl low_warning failed "
    "horizon_min missing_inputs",
    "prediction": "columns notes",
    "analysis": "verdict significant differences quade friedman post_hoc wilcoxon effects nemenyi "
    "plackett_luce patients methods means control alpha lower_is_better to_json",
    "quade": "ranks statistic p_value permutation_p_value",
}
VARIABLES_WITHOUT_OPTION = ("FLEA_CACHE_DIR", "XDG_CACHE_HOME")


def command_line():
    """Catches the application as the real entry point is about to run it."""
    with mock.patch.object(typer.Typer, "__call__", autospec=True) as call, mock.patch("sys.argv", ["flea"]):
        runpy.run_module("flea_cli", run_name="__main__")
    group = typer.main.get_command(call.call_args.args[0])
    for name, command in {"flea": group, **group.commands}.items():
        yield f"command {name}"
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        for place, argument in enumerate(arguments, 1):
            yield f"argument {name} {place}"
            yield from [f"argument {name} {place} repeats"] * (argument.nargs == -1)
            yield from [f"required {name} {place}"] * argument.required
        for option in (each for each in command.params if each not in arguments):
            variables = [option.envvar] if isinstance(option.envvar, str) else option.envvar or []
            for flag in (*option.opts, *option.secondary_opts):
                yield f"option {name} {flag}{'' if option.is_flag else ' VALUE'}"
                yield from [f"option {name} {flag} repeats"] * option.multiple
                yield from [f"required {name} {flag}"] * option.required
                yield from (f"variable {name} {flag} {variable}" for variable in variables)


def calls_in(package):
    for path in Path(importlib.import_module(package).__file__).parent.rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        yield from (node for node in nodes if isinstance(node, ast.Call) and node.args)


def events_and_variables():
    """Read from the source, since many events need a rare fault. test_federation sees some live."""
    for package in PACKAGES:
        for call in calls_in(package):
            first = getattr(call.args[0], "value", None)
            if first in VARIABLES_WITHOUT_OPTION:
                yield f"variable {first}"
            elif isinstance(first, str) and getattr(call.func, "attr", "") in ("info", "warning", "error"):
                yield f"event {package} {first}"
                yield from (f"event {package} {first} {field.arg}" for field in call.keywords if field.arg)


def python_names():
    for module, names in DOCUMENTED.items():
        for name in names:
            found = getattr(importlib.import_module(module), name)
            yield f"python {module}.{name}"
            with contextlib.suppress(ValueError):  # an exception has no signature
                for place, parameter in enumerate(inspect.signature(found).parameters.values(), 1):
                    yield f"python {module}.{name} takes {parameter.name}"
                    if parameter.kind is not parameter.KEYWORD_ONLY:
                        yield f"python {module}.{name} takes {parameter.name} in place {place}"
                    if parameter.default is parameter.empty:
                        yield f"required {module}.{name} {parameter.name}"


def attributes(model_file):
    from flea_lab.simulate import simulate_patient
    from flea_lab.stats import analyse
    from flea_worker import forecast, load_model, predict

    patient, model = simulate_patient(1, days=2, seed=0), load_model(model_file)
    analysis = analyse([[0.72, 0.71], [0.68, 0.69]], ["exchange", "isolated"], lower_is_better=False)
    objects = {
        "patient": patient,
        "record": patient.record,
        "forecast": forecast(model, patient.record),
        "prediction": predict(model, patient.record),
        "analysis": analysis,
        "quade": analysis.quade,
    }
    for kind, names in ATTRIBUTES.items():
        yield from (f"attribute {kind}.{name}" for name in names.split() if hasattr(objects[kind], name))


def wire():
    from flea.v1.federation_pb2 import DESCRIPTOR

    def contents(messages, enums):
        for enum in enums:
            yield from (f"wire {enum.full_name}.{value.name} = {value.number}" for value in enum.values)
        for message in messages:
            yield f"wire {message.full_name}"
            for field in message.fields:
                named = field.message_type or field.enum_type
                kind = named.full_name if named else f"type {field.type}"
                shape = "repeated " * field.is_repeated + "optional " * field.has_presence
                yield f"wire {field.full_name} = {field.number} {shape}{kind}"
            yield from contents(message.nested_types, message.enum_types)

    yield from contents(DESCRIPTOR.message_types_by_name.values(), DESCRIPTOR.enum_types_by_name.values())
    for service in DESCRIPTOR.services_by_name.values():
        for call in service.methods:
            takes = "stream " * call.client_streaming + call.input_type.name
            yield f"wire {call.full_name}({takes}) {'stream ' * call.server_streaming}{call.output_type.name}"


if __name__ == "__main__":
    facts = {*command_line(), *events_and_variables(), *python_names(), *attributes(sys.argv[1]), *wire()}
    print(*sorted(facts), sep="\n")
