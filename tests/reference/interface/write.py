"""Writes down the public interface of a release, which all later versions must keep.

Run ``python -m tests.reference.interface.write NAME`` once at each release, with its version or
commit as the name. The files of earlier releases stand for the code that users have written, and
are never written again.
"""

import argparse
import inspect
import json
import runpy
import sys
from pathlib import Path
from unittest import mock

import skcount

FOLDER = Path(__file__).parent
SCRIPTS = ["examples/ratemaking.py", "skcount/__main__.py"]


def is_plain(value):
    if isinstance(value, tuple | list):
        return all(map(is_plain, value))
    return isinstance(value, str | int | float | None)


def parameters(function):
    """Each parameter's name and kind, in order, and its default if it has one."""
    out = []
    for name, parameter in inspect.signature(function).parameters.items():
        out.append({"name": name, "kind": parameter.kind.name})
        if parameter.default is not parameter.empty:
            out[-1]["default"] = parameter.default if is_plain(parameter.default) else "<object>"
    return json.loads(json.dumps(out))


def signature(item):
    """None for what is not called, such as a property or a warning's category."""
    is_warning = inspect.isclass(item) and issubclass(item, Warning)
    return parameters(item) if callable(item) and not is_warning else None


def members(cls):
    """The public methods and properties, without those that come from other packages."""
    for name, member in inspect.getmembers(cls):
        origin = getattr(getattr(member, "fget", member), "__module__", None) or ""
        if not name.startswith("_") and origin.startswith("skcount"):
            yield name, member


def public_names(module=skcount):
    """Every name in every ``__all__``, and the classes' members, by their dotted paths."""
    for name in module.__all__:
        path, item = f"{module.__name__}.{name}", getattr(module, name)
        yield path, item
        if inspect.ismodule(item):
            yield from public_names(item)
        elif inspect.isclass(item):
            yield from ((f"{path}.{key}", member) for key, member in members(item))


class Parsing(BaseException):
    """Stops a script when its parser is complete."""


def arguments(script):
    """A script's arguments, by flag or, for a positional one, by its number."""

    def stop(parser, *args, **kwargs):
        raise Parsing(parser)

    try:
        with (
            mock.patch.object(argparse.ArgumentParser, "parse_known_args", stop),
            mock.patch.object(sys, "path", [str(script.parent), *sys.path]),
            mock.patch.object(sys, "argv", [str(script)]),
        ):
            runpy.run_path(str(script), run_name="__main__")
    except Parsing as stopped:
        actions = stopped.args[0]._actions
    positional = [action for action in actions if not action.option_strings]
    return {
        flag: {
            "nargs": action.nargs,
            "required": action.required,
            "default": action.default if is_plain(action.default) else str(action.default),
        }
        for action in actions
        for flag in action.option_strings or [f"positional {positional.index(action) + 1}"]
    }


def one_per_line(entries):
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
    return "{\n" + ",\n".join(lines) + "\n}"


if __name__ == "__main__":
    (release,), root = sys.argv[1:], Path(skcount.__file__).parents[1]
    names = one_per_line({path: signature(item) for path, item in public_names()})
    scripts = one_per_line({script: arguments(root / script) for script in SCRIPTS})
    with (FOLDER / f"{release}.json").open("x") as file:
        file.write(f'{{"names": {names},\n"scripts": {scripts}}}\n')
