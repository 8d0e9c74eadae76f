"""What a notebook teaches with: checks that print what they found, sliders, animations, and answers
that are run.
"""

from __future__ import annotations

import contextlib
import importlib.util
import inspect
import json
import os
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from IPython.display import display
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from mpclib.io.files import write_bytes
from mpclib.study.figures.animation import gif
from mpclib.study.figures.charts import Chart
from mpclib.study.outputs import Outputs, picture_of, project_root, run_folder
from mpclib.study.parameters import STRICT_VARIABLE, parse

# A widget ends with its kernel, and JupyterLab then writes "model not found" into the bare output.
_WITHOUT_KERNEL = """<style>
.jp-OutputArea-output.jupyter-widgets:not(:has(*)) { font-size: 0; }
.jp-OutputArea-output.jupyter-widgets:not(:has(*))::after {
  content: "%s"; font-size: var(--jp-ui-font-size1);
}
</style>"""
_RUN_FOR_SLIDERS = "Run the notebook to get this figure's sliders."


def answers(source: str) -> list[str]:
    """The Python code of each folded answer in the text of a notebook's .py file; "" for an answer
    without any.
    """
    folded = re.findall(r"(?ms)^# <details>.*?^# </details>", source)
    texts = (re.sub(r"(?m)^# ?", "", answer) for answer in folded)
    return ["".join(re.findall(r"(?ms)^```python\n(.*?)^```", text)) for text in texts]


class PlainError(Exception):
    """A mistake in what the reader gave. A notebook shows its one sentence, and no traceback."""

    def _render_traceback_(self) -> list[str]:
        return [str(self)]


class Lesson(Outputs):
    """The `Outputs` of the notebook `name`, such as "05_clean", whose variables are `namespace`.

    The text of a notebook describes the parameters in data/notebook_defaults.json, and `as_written`
    says whether it runs with those. They are not read from the notebook, because saving it rewrites
    both files of its pair. With other parameters and no `output_dir`, files go to a folder under
    runs/ that is named after those that differ.

    A check that fails is an error only if the notebook is as written, and the runner or pytest
    started its kernel. Anywhere else it only says so, because the reader has then found where the
    claim stops being true.
    """

    def __init__(self, name: str, namespace: dict[str, Any]) -> None:
        self._namespace, self._failures = namespace, 0
        self._source = project_root() / "notebooks" / f"{name}.py"
        record = project_root() / "data" / "notebook_defaults.json"
        defaults = json.loads(record.read_bytes()).get(name, {}) if record.exists() else {}
        for key, default in defaults.items():
            # `papermill -p` passes 3 as a number, and 1,2 as text.
            if isinstance(default, list) and isinstance(namespace.get(key), str | int | float):
                namespace.update(parse([f"{key}={namespace[key]}"], defaults))
        given: dict[str, Any] = {key: namespace.get(key) for key in defaults}
        changed = {
            key: value for key, value in given.items() if not np.array_equal(value, defaults[key])
        }
        folder = namespace["output_dir"] or (
            run_folder(project_root(), changed) if changed else None
        )
        super().__init__(folder, namespace["pdf"])
        self.as_written = not changed
        self._strict = self.as_written and os.environ.get(STRICT_VARIABLE) == "1"

    def find(self, name: str | Path | None) -> Path | None:
        """The file or folder that a parameter names: from the project's folder, or else from the
        kernel's.
        """
        if name is None:
            return None
        places = list(
            dict.fromkeys(
                folder / Path(name).expanduser() for folder in (project_root(), Path.cwd())
            )
        )
        if found := next(filter(Path.exists, places), None):
            return found
        raise PlainError(
            f"There is no {places[0].name} in {' or in '.join(str(one.parent) for one in places)}."
        )

    def choose(self, name: str, given: str, choices: Collection[str]) -> str:
        """The one of the lower-case `choices` that the parameter `name` was `given`, in whatever
        case.
        """
        if str(given).lower() not in choices:
            raise PlainError(f"{name} must be one of {', '.join(choices)}, not {given!r}.")
        return given.lower()

    @contextlib.contextmanager
    def plain_errors(self) -> Iterator[None]:
        """Surrounds code that takes the reader's input, so that a refusal is shown as its sentence
        alone.
        """
        try:
            yield
        except (OSError, TypeError, ValueError) as error:
            raise PlainError(str(error)) from None

    @contextlib.contextmanager
    def checking(self, what: str) -> Iterator[None]:
        """Surrounds code that serves only a check, so that an error in it
        counts as a failed check.
        """
        try:
            yield
        except Exception as error:
            if self._strict:
                raise
            self._fail(f"{what}: {type(error).__name__}: {error}")

    def check(
        self,
        what: str,
        value: float,
        unit: str = "",
        *,
        above: float = -np.inf,
        below: float = np.inf,
        digits: int = 1,
    ) -> None:
        """Checks that above < value < below, and prints the value with `digits` decimals; -1 rounds
        to tens.
        """
        limits = [
            f"{word} {limit:g}"
            for word, limit in (("above", above), ("below", below))
            if np.isfinite(limit)
        ]
        if not limits:
            raise ValueError("a check needs a limit: give above, below or both")
        expected, unit = " and ".join(limits), f" {unit}".rstrip()
        with self.checking(what):
            if not above < value < below:
                self._fail(f"{what}: {value:.4g}{unit}, but the text expects it {expected}")
            else:
                print(
                    f"✓ {what}: {round(float(value), digits) + 0.0:.{max(digits, 0)}f}{unit} "
                    f"(expected {expected})"
                )

    def agree(
        self,
        what: str,
        ours: ArrayLike,
        theirs: ArrayLike,
        within: float = 1e-9,
        unit: str | None = None,
    ) -> None:
        """Checks that two arrays differ nowhere by more than `within`: in `unit`, or else relative
        to their peak.
        """
        with self.checking(what):
            ours, theirs = np.asarray(ours), np.asarray(theirs)
            if not ours.size or (theirs.ndim and ours.shape != theirs.shape):
                found, expected = ours.shape, theirs.shape
                if found and expected and found[1:] == expected[1:]:  # a path too few or too many
                    return self._fail(
                        f"{what}: found {found[0]}, but the text expects {expected[0]}"
                    )
                return self._fail(f"{what}: the shapes {found} and {expected} cannot be compared")
            error = np.abs(ours - theirs).max()
            limit = within * np.abs(theirs).max() if unit is None else within
            if not error <= limit:
                return self._fail(
                    f"{what}: they differ by {error:.3g}, and at most {limit:.3g} was expected"
                )
            values = "they" if ours.size == 1 else f"all {ours.size:,} values"
            print(
                f"✓ {what}: {values} agree within {within:g} "
                f"{'(relative)' if unit is None else unit}".rstrip()
            )

    def _fail(self, message: str) -> None:
        self._failures += 1
        if self._strict:
            raise AssertionError(message)
        print(f"✗ With your {'changes' if self.as_written else 'parameters'}, {message}")

    def slider(self, picture: Callable[..., Figure], **ranges: tuple[float, float, float]) -> None:
        """Shows `picture()`. In JupyterLab, each argument named in `ranges` gets a slider
        (lowest, highest, step).
        """
        # A Jupyter server names the session of each kernel it starts. Tests and batch runs have
        # none.
        if "JPY_SESSION_NAME" not in os.environ or not importlib.util.find_spec("ipywidgets"):
            return self.figure(picture())
        import ipywidgets

        sliders = {}
        for name, (low, high, step) in ranges.items():
            start = inspect.signature(picture).parameters[name].default
            kind = ipywidgets.IntSlider if isinstance(step, int) else ipywidgets.FloatSlider
            sliders[name] = kind(start, min=low, max=high, step=step, continuous_update=False)
        rows = [ipywidgets.HBox([ipywidgets.Label(name), one]) for name, one in sliders.items()]
        # The plain text is what a viewer without widgets shows.
        controls = ipywidgets.VBox(rows)._repr_mimebundle_() | {"text/plain": _RUN_FOR_SLIDERS}
        display({"text/html": _WITHOUT_KERNEL % _RUN_FOR_SLIDERS}, controls, raw=True)
        # The picture is an ordinary output, which is saved with the notebook.
        shown = display(picture_of(picture()), raw=True, display_id=True)

        def redraw(_: Any) -> None:
            shown.update(
                picture_of(picture(**{name: one.value for name, one in sliders.items()})), raw=True
            )

        for one in sliders.values():
            one.observe(redraw, "value")

    def animation(self, name: str, frames: Sequence[Sequence[Chart]], seconds: float) -> None:
        """Saves figures/`name`.gif, for a Markdown cell to show: a code host plays no animation in
        a cell's output.
        """
        write_bytes(self.figures / f"{name}.gif", gif(frames, seconds))
        if not self.as_written:
            print(
                f"Your animation is {self.figures / name}.gif. "
                "The one below shows the default parameters."
            )

    def check_answers(self) -> None:
        """Runs the folded answers in order on the notebook's variables, as a reader would, and
        shows their results.

        Afterwards each variable is bound as it was before, so that the cell can be run again.
        """
        if not self.as_written:
            return print("The answers hold for the default parameters, so they were not checked.")
        codes = answers(self._source.read_text(encoding="utf-8"))
        failures = self._failures
        before = dict(self._namespace)
        try:
            for number, code in enumerate(codes, 1):
                print(f"Answer {number}")
                with self.checking(f"answer {number}"):
                    exec(compile(code, f"<answer {number}>", "exec"), self._namespace)
        finally:
            for key in self._namespace.keys() - before.keys():
                del self._namespace[key]
            self._namespace.update(before)
        if self._failures == failures:
            print("✓ The code of every answer ran, and its checks passed.")
