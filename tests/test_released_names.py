"""Programs that were written against a release keep working.

released_0_3.txt holds what `offered` gave for release 0.3.0. Never write it anew.
"""

import importlib
import inspect
from pathlib import Path

import pytest

from mpclib.cli import parser

LINES = Path(__file__).with_name("released_0_3.txt").read_text().splitlines()


def arguments(value):
    """One that can be given by its position has that in front, and one with a default has = behind."""
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        return []
    return [
        f"{place}:" * (one.kind is one.POSITIONAL_OR_KEYWORD) + one.name + "=" * (one.default is not one.empty)
        for place, one in enumerate(inspect.signature(value).parameters.values())
    ]


def offered():
    """The flags and choices of each command, and the arguments of each public function, class and method."""
    found = {}
    for name, command in parser()._subparsers._group_actions[0].choices.items():
        found[name] = [flag for action in command._actions for flag in action.option_strings]
        found[name] += [f"{action.dest}:{choice}" for action in command._actions for choice in action.choices or ()]
    for module in map(importlib.import_module, ("mpclib", "mpclib.io", "mpclib.evaluation", "mpclib.scenes")):
        for name in module.__all__:
            value, title = getattr(module, name), f"{module.__name__}.{name}"
            found[title] = arguments(value)
            if inspect.isclass(value) and not issubclass(value, Exception):
                members = [one for one in dir(value) if one[0] != "_" and one not in value.__dataclass_fields__]
                found |= {f"{title}.{one}": arguments(getattr(value, one)) for one in members}
    return found


@pytest.fixture(scope="module")
def today():
    return offered()


@pytest.mark.parametrize("line", LINES, ids=lambda line: line.split()[0])
def test_what_was_released_is_still_offered(today, line):
    name, *words = line.split()
    assert [word for word in words if not {word, f"{word}="} & set(today[name])] == []
    if name.startswith("mpclib."):  # a new argument needs a default
        assert [word for word in today[name] if word not in words and not word.endswith("=")] == []
