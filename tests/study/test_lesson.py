import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import nbformat
import numpy as np
import pytest

from mpclib import Options
from mpclib.study import lesson as module
from mpclib.study.figures.charts import Chart, draw
from mpclib.study.lesson import Lesson, PlainError
from mpclib.study.notebook import NotebookError, execute, parameters_of, read_source
from mpclib.study.parameters import STRICT_VARIABLE
from mpclib.study.run import output_folder

ROOT = Path(__file__).parents[2]
SOURCE = """# %% tags=["parameters"]
output_dir = None
pdf = False
size = 4

# %% [markdown]
# <details><summary>Answer</summary>
#
# ```python
# for side in [size]:
#     out.check("area", side**2, above=15, below=LIMIT)
# ```
#
# </details>
"""
CELLS = """
# %%
from mpclib.study.lesson import Lesson

out = Lesson("demo", globals())
out.check("side", size, below={side})
out.check_answers()
"""


@pytest.fixture
def lesson(tmp_path, monkeypatch):
    (tmp_path / "mpclib" / "study").mkdir(parents=True)  # this makes it a checkout
    (tmp_path / "notebooks").mkdir()
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "notebook_defaults.json").write_text('{"demo": {"size": 4}}')
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(STRICT_VARIABLE, "1")

    def make(size=4, limit=17):
        (tmp_path / "notebooks" / "demo.py").write_text(SOURCE.replace("LIMIT", str(limit)))
        names = {"output_dir": tmp_path, "pdf": False, "size": size}
        names["out"] = Lesson("demo", names)
        return names["out"]

    return make


def test_checks_print_what_they_found(lesson, capsys):
    out = lesson()
    out.check("loss", -0.01, "dB", below=4)
    out.check("paths", 97, above=90, digits=-1)
    out.agree("delays", [1.0, 2.0], [1.0, 2.001], within=0.01, unit="ns")
    assert capsys.readouterr().out.splitlines() == [
        "✓ loss: 0.0 dB (expected below 4)",
        "✓ paths: 100 (expected above 90)",
        "✓ delays: all 2 values agree within 0.01 ns",
    ]


@pytest.mark.parametrize("value", [5.0, -5.0, np.nan])
def test_a_false_claim_is_an_error_unless_the_reader_changed_a_parameter(lesson, capsys, value):
    with pytest.raises(AssertionError, match="loss"):
        lesson().check("loss", value, above=0, below=4)
    lesson(size=5).check("loss", value, above=0, below=4)
    assert capsys.readouterr().out.startswith("✗")


@pytest.mark.parametrize(("ours", "theirs"), [([1e-12], [2e-12]), ([1], [1, 1]), ([], []), ([np.nan], [1])])
def test_unlike_arrays_do_not_agree(lesson, ours, theirs):
    with pytest.raises(AssertionError):
        lesson().agree("paths", ours, theirs)


def test_a_missing_path_is_reported_as_a_count(lesson):
    with pytest.raises(AssertionError, match="paths: found 2, but the text expects 3"):
        lesson().agree("paths", np.ones((2, 3)), np.ones((3, 3)))


def test_an_answer_sees_what_the_one_before_did_and_the_notebook_does_not(lesson, tmp_path, capsys):
    lesson()
    fold = "# <details>\n# ```python\n# {}\n# ```\n# </details>\n"
    (tmp_path / "notebooks" / "demo.py").write_text(fold.format("y = z = y + 1") + fold.format("print(z, twice())"))
    names = {"output_dir": None, "pdf": False, "size": 4, "y": 1}
    exec("def twice(): return 2 * y", names)
    Lesson("demo", names).check_answers()
    assert "Answer 2\n2 4\n" in capsys.readouterr().out
    assert names["y"] == 1 and "z" not in names


def test_other_parameters_get_the_folder_that_the_runner_would_give_them(lesson, tmp_path):
    folders = [Lesson("demo", {"output_dir": None, "pdf": False, "size": size}).figures.parent for size in (4, 5, 6)]
    assert folders == [tmp_path / "runs" / "scratch", *(output_folder(tmp_path, None, {"size": n}) for n in (5, 6))]
    assert folders[1].name.startswith("size=5-")


def test_a_file_is_sought_in_the_project_and_beside_the_notebook(lesson, tmp_path, monkeypatch):
    out, files = lesson(), [tmp_path / "top.mat", tmp_path / "notebooks" / "beside.mat"]
    monkeypatch.chdir(tmp_path / "notebooks")
    for file in files:
        file.touch()
        assert out.find(file.name) == out.find(str(file)) == file
    with pytest.raises(PlainError) as caught:
        out.find("scan.mat")
    assert caught.value._render_traceback_() == [f"There is no scan.mat in {tmp_path} or in {tmp_path / 'notebooks'}."]


def test_the_report_takes_a_file_from_the_projects_folder_and_says_where_its_table_went(tmp_path):
    given = {"measurement_file": "data/recordings/router/cable.npz", "algorithm": "SAGE", "max_paths": 2}
    done = nbformat.read(execute(ROOT / "notebooks" / "20_your_measurement.py", tmp_path, given), 4)
    printed = "".join(output.get("text", "") for cell in done.cells for output in cell.get("outputs", ()))
    table = tmp_path / "data" / "your_paths.csv"
    assert table.exists() and f"written to {table}\n" in printed


def test_a_bad_input_is_one_sentence(lesson):
    out = lesson()
    with pytest.raises(PlainError, match="algorithm must be one of clean, sage, not 'music'"):
        out.choose("algorithm", "music", ["clean", "sage"])
    with pytest.raises(PlainError, match="max_paths must be a whole number"), out.plain_errors():
        Options(max_paths=-1)


def test_a_sliders_picture_is_an_output_that_outlives_the_kernel(lesson, monkeypatch):
    widgets = pytest.importorskip("ipywidgets")
    shown, made = [], []

    def display(*bundles, **_):
        shown.extend(bundles)
        return SimpleNamespace(update=display)

    monkeypatch.setenv("JPY_SESSION_NAME", "demo.ipynb")
    monkeypatch.setattr(module, "display", display)
    monkeypatch.setattr(widgets.Widget, "_widget_construction_callback", made.append)
    lesson().slider(lambda top=1: draw(Chart("x", "y", ylim=(0, top))), top=(1, 5, 1))
    (slider,) = (one for one in made if isinstance(one, widgets.IntSlider))
    slider.value = 3
    style, controls, before, after = shown
    assert before["image/png"] != after["image/png"]
    # A reopened notebook shows this sentence, by the style if it is trusted, and as plain text if not.
    assert controls["text/plain"].startswith("Run the notebook") and controls["text/plain"] in style["text/html"]
    assert "application/vnd.jupyter.widget-view+json" in controls


def test_answers_show_their_results_and_a_wrong_one_fails(lesson, capsys):
    lesson().check_answers()
    assert capsys.readouterr().out.startswith("Answer 1\n✓ area: 16.0")
    with pytest.raises(AssertionError, match="area"):
        lesson(limit=16).check_answers()


@pytest.mark.parametrize("size", [4, 5])
def test_an_animation_is_saved_and_says_when_the_text_shows_another(lesson, tmp_path, capsys, size):
    lesson(size).animation("demo", [[Chart("x", "y", title)] for title in "ab"], seconds=1)
    assert (tmp_path / "figures" / "demo.gif").read_bytes().startswith(b"GIF89a")
    assert ("demo.gif" in capsys.readouterr().out) == (size == 5)


@pytest.mark.parametrize("strict", ["0", "1"])
@pytest.mark.parametrize(
    ("name", "default", "edit"),
    [
        ("13_cylinders", "element_error = 0.05", "element_error = 0.2"),
        ("12_comparison", "locations = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]", "locations = [1]"),
        ("20_your_measurement", "measurement_file = None", "measurement_file = 'scan.mat'"),
    ],
)
def test_saving_a_parameter_does_not_make_it_the_default(lesson, monkeypatch, capsys, name, default, edit, strict):
    monkeypatch.setenv(STRICT_VARIABLE, strict)
    shutil.copy(ROOT / "data" / "notebook_defaults.json", "data")
    source = Path(shutil.copy(ROOT / "notebooks" / f"{name}.py", "notebooks"))
    assert Lesson(name, parameters_of(source)).as_written
    source.write_text(source.read_text("utf-8").replace(f"\n{default}", f"\n{edit}"), "utf-8")
    out = Lesson(name, parameters_of(source))
    assert not out.as_written
    out.check("loss", 5, below=4)
    out.check_answers()
    assert capsys.readouterr().out.startswith("✗ With your parameters, loss")


def test_a_parameter_may_be_an_array_or_be_deleted(lesson):
    assert not lesson(size=np.arange(3)).as_written
    assert not Lesson("demo", {"output_dir": None, "pdf": False}).as_written


@pytest.mark.parametrize("limit", [16, "deleted_name", "("])
def test_in_an_editor_no_change_of_the_code_makes_a_check_an_error(lesson, monkeypatch, capsys, limit):
    monkeypatch.delenv(STRICT_VARIABLE)
    out = lesson(limit=limit)
    out.check_answers()
    out.check("loss", 5, below=4)
    out.check("losses", np.ones(2), below=4)
    out.agree("delays", [1.0], None)
    with out.checking("errors"):
        np.ones(5) - np.ones(6)
    assert [line[:20] for line in capsys.readouterr().out.splitlines()[1:]] == ["✗ With your changes,"] * 5


def test_in_an_editor_right_answers_are_still_confirmed(lesson, monkeypatch, capsys):
    monkeypatch.delenv(STRICT_VARIABLE)
    lesson().check_answers()
    assert capsys.readouterr().out.endswith("its checks passed.\n")


def test_an_error_on_the_way_to_a_strict_check_is_not_hidden(lesson):
    with pytest.raises(ValueError, match="shapes"), lesson().checking("errors"):
        np.ones(5) - np.ones(6)


@pytest.mark.parametrize(("side", "limit", "cause"), [(4, 17, "side: 4"), (5, 16, "area: 16")])
def test_the_runner_and_nbval_fail_on_a_broken_check_or_answer(lesson, tmp_path, monkeypatch, side, limit, cause):
    monkeypatch.delenv(STRICT_VARIABLE)
    source = tmp_path / "notebooks" / "demo.py"
    source.write_text(SOURCE.replace("LIMIT", str(limit)) + CELLS.format(side=side))
    nbformat.write(read_source(source), source.with_suffix(".ipynb"))
    shutil.copy(ROOT / "conftest.py", tmp_path)
    # The lax mode compares no outputs, so that only an error can fail it.
    command = [sys.executable, "-m", "pytest", "--nbval-lax", "--nbval-current-env", "notebooks"]
    tested = subprocess.run(command, capture_output=True, check=False)
    assert tested.returncode == 1 and cause.encode() in tested.stdout
    with pytest.raises(NotebookError, match=cause):
        execute(source, tmp_path, {})
