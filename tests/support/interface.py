"""The public interface of the installed pyglmm, as JSON. `saved/interface_*.json` are its output under each release."""

import argparse
import dataclasses
import inspect
import json

import pyglmm
from pyglmm import cli

# Users are handed these, and do not make them.
RESULTS = ("Fit", "Genotypes", "Relationship", "Summary", "Tree", "Validation")
DOCUMENTED = {"Relationship": {"ids", "inverse", "inbreeding"}, "Genotypes": {"ids", "markers", "dropped", "to_frame"}}


def parameters(function):
    """List the name, kind and default of each of a function's parameters."""
    return [
        [parameter.name, parameter.kind.name, None if parameter.default is parameter.empty else repr(parameter.default)]
        for parameter in inspect.signature(function).parameters.values()
    ]


def members(name):
    kind = getattr(pyglmm, name)
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    public = {member for member in [*dir(kind), *fields] if not member.startswith("_")}
    for member in sorted(public & DOCUMENTED.get(name, public)):
        value = getattr(kind, member, None)
        yield f"{name}.{member}", parameters(value) if inspect.isfunction(value) else None


def interface():
    """Map each public name to its parameters, or to None if it is not called."""
    found = {}
    for name in pyglmm.__all__:
        value = getattr(pyglmm, name)
        called = callable(value) and name not in (*RESULTS, "PyglmmError", "PyglmmWarning")
        found[name] = parameters(value) if called else None
        found.update(members(name) if name in RESULTS else ())
    return found | {f"datasets.{name}": parameters(getattr(pyglmm.datasets, name)) for name in pyglmm.datasets.__all__}


def flags():
    """Map each flag or argument of `pyglmm fit` to how it is read."""
    (commands,) = (action for action in cli._parser()._actions if isinstance(action, argparse._SubParsersAction))
    return {
        flag: [type(action).__name__, getattr(action.type, "__name__", None), sorted(action.choices or ())]
        for action in commands.choices["fit"]._actions
        for flag in action.option_strings or [action.dest]
    }


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in (interface() | {"flags": flags()}).items())
    print("{\n" + ",\n".join(lines) + "\n}")
