"""What nbval does not check: that the committed notebooks, their sources and their files belong together."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from statistics import median

import jupytext
import nbformat
import pytest
from ipykernel.kernelspec import get_kernel_dict
from PIL import Image

from mpclib.study.gallery import all_items, gallery_text
from mpclib.study.lesson import answers
from mpclib.study.notebook import parameters_of, read_source

ROOT = Path(__file__).parents[1]
SOURCES = sorted(ROOT.glob("notebooks/*.py"))
each_notebook = pytest.mark.parametrize("source", SOURCES, ids=lambda source: source.stem)


def executed(source):
    return nbformat.read(source.with_suffix(".ipynb"), 4)


def prose(source):
    return "\n".join(cell.source for cell in read_source(source).cells if cell.cell_type == "markdown")


def test_all_the_notebooks_are_there_in_pairs():
    assert [int(source.stem[:2]) for source in SOURCES] == list(range(1, 24))
    assert sorted(ROOT.glob("notebooks/*.ipynb")) == [source.with_suffix(".ipynb") for source in SOURCES]


@each_notebook
def test_the_pair_agrees(source):
    def cells(notebook):
        return [(cell.cell_type, cell.source, cell.metadata.get("tags", [])) for cell in notebook.cells]

    assert cells(executed(source)) == cells(read_source(source)), f"run: make figures ONLY={source.stem[:2]}"


@each_notebook
def test_it_gives_its_source_back_to_the_letter(source):
    """Otherwise JupyterLab refuses to open it after a rerun, which leaves it newer than its source."""
    assert jupytext.writes(executed(source), "py:percent") == source.read_text(encoding="utf-8")


@each_notebook
def test_saving_it_in_jupyterlab_leaves_its_source_alone(source):
    saved = executed(source)
    saved.metadata.kernelspec.display_name = get_kernel_dict()["display_name"]
    saved.metadata.language_info.version = "3.11.0"
    assert jupytext.writes(saved, "py:percent") == source.read_text(encoding="utf-8")


@each_notebook
def test_every_cell_ran_in_order_without_complaint(source):
    code = [cell for cell in executed(source).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    for output in (output for cell in code for output in cell.outputs):
        assert output.output_type != "error" and output.get("name") != "stderr", output


@each_notebook
def test_no_cell_is_excused_from_nbval(source):
    assert not re.search(r"nbval|pytest_validate|raises-exception", source.read_text(encoding="utf-8"), re.IGNORECASE)


@each_notebook
def test_it_is_small_enough_to_render_on_a_code_host(source):
    assert source.with_suffix(".ipynb").stat().st_size <= 2**20


@each_notebook
def test_it_writes_to_scratch_unless_told_otherwise(source):
    defaults = parameters_of(source)
    assert (defaults["output_dir"], defaults["pdf"]) == (None, False)


@each_notebook
def test_its_defaults_are_the_recorded_ones(source):
    """Otherwise its checks could not fail."""
    recorded = json.loads((ROOT / "data" / "notebook_defaults.json").read_bytes())[source.stem]
    assert parameters_of(source) == recorded | {"output_dir": None, "pdf": False}, "edit data/notebook_defaults.json"


@each_notebook
def test_it_names_no_folder_of_the_machine_that_ran_it(source):
    text = source.with_suffix(".ipynb").read_text(encoding="utf-8")
    assert str(ROOT) + "/" not in re.sub(r'"image/png": ".*"', "", text)


@each_notebook
def test_its_links_lead_somewhere(source):
    links = re.findall(r"\]\(([\w./-]+\.\w+)(?:#[\w-]*)?\)", prose(source))
    assert [link for link in links if not (source.parent / link).exists()] == []


@each_notebook
def test_what_it_cites_is_in_the_reference_list(source):
    listed = re.findall(r"(?m)^- \*\*(.+?)\.\*\*", (ROOT / "docs" / "references.md").read_text(encoding="utf-8"))
    cited = re.findall(r"\[([^][]*\d{4}[^][]*)\]\(\.\./docs/references\.md", " ".join(prose(source).split()))
    assert set(cited) <= set(listed)


@each_notebook
def test_every_exercise_has_a_folded_answer_whose_numbers_are_checked(source):
    codes = answers(source.read_text(encoding="utf-8"))
    assert len(codes) == len(re.findall(r"\*\*Exercise \d", prose(source))) > 0
    assert all(re.search(r"out\.check\(|out\.agree\(|assert ", code) for code in codes)
    # Without these blank lines, Markdown is not rendered inside the fold.
    assert prose(source).count("</summary>\n\n") == prose(source).count("\n\n</details>") == len(codes)
    last = [cell for cell in executed(source).cells if cell.cell_type == "code"][-1]
    assert f"Answer {len(codes)}\n" in last.outputs[-1].text and "every answer ran" in last.outputs[-1].text


@each_notebook
def test_its_cells_are_short(source):
    lengths = [len(cell.source.splitlines()) for cell in read_source(source).cells if cell.cell_type == "code"]
    assert median(lengths) <= 8
    assert sum(length > 25 for length in lengths) <= 1


@pytest.mark.parametrize("page", ["README.md", "notebooks/01_overview.py"])
def test_the_lists_of_notebooks_are_complete(page):
    text = (ROOT / page).read_text(encoding="utf-8")
    assert [source.stem for source in SOURCES[1:] if f"{source.stem}.ipynb) |" not in text] == []


def test_each_figure_and_table_of_the_paper_has_a_counterpart():
    files = [item.file for item in all_items(ROOT)]
    wanted = [rf"fig{n:02}_\w+\.png" for n in range(1, 14)] + [rf"table{n}_\w+\.md" for n in range(1, 4)]
    assert [pattern for pattern in wanted if not any(re.fullmatch(pattern, file) for file in files)] == []
    assert len(list(ROOT.glob("figures/table[23]_*.csv"))) >= 2


def test_the_figures_folder_holds_what_the_notebooks_write_and_nothing_else():
    items = all_items(ROOT)
    found = [file.name for file in ROOT.glob("figures/*") if file.suffix in (".png", ".md")]
    assert sorted(found) == sorted(["README.md", *(item.file for item in items)])
    assert all(item.caption for item in items)
    for picture in ROOT.glob("figures/*.png"):
        with Image.open(picture) as image:
            image.verify()


def test_the_gallery_is_current():
    assert (ROOT / "figures" / "README.md").read_text(encoding="utf-8") == gallery_text(ROOT)


@pytest.mark.parametrize("page", ["methods.md", "paper.md", "reproducing.md"])
def test_the_studys_pages_link_to_files_and_name_targets_that_exist(page):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    links = re.findall(r"\]\(([\w./-]+\.\w+)(?:#[\w-]*)?\)", text)
    assert [link for link in links if not (ROOT / "docs" / link).exists()] == []
    targets = re.findall(r"(?m)^([a-z-]+):", (ROOT / "Makefile").read_text())
    assert set(re.findall(r"(?m)(?:^|`)make ([a-z-]+)", text)) <= set(targets)


@pytest.mark.skipif(sys.platform != "linux", reason="the recipe is for GNU sed")
def test_the_manuals_wrong_sign_makes_notebook_3_fail(tmp_path):
    (recipe,) = re.findall(r"(?m)^sed .*", (ROOT / "docs" / "reproducing.md").read_text(encoding="utf-8"))
    shutil.copytree(ROOT / "mpclib", tmp_path / "mpclib", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "notebooks").mkdir()
    shutil.copy(ROOT / "notebooks" / "03_sounder.py", tmp_path / "notebooks")
    subprocess.run(recipe, shell=True, cwd=tmp_path, check=True)
    command, own = [sys.executable, "notebooks/03_sounder.py"], os.environ | {"PYTHONPATH": str(tmp_path)}
    own["MPLBACKEND"] = "agg"  # or plt.show() would wait for its window to be closed
    done = subprocess.run(command, cwd=tmp_path, env=own, capture_output=True, text=True, check=False)
    assert re.search("AssertionError: .*mpclib.*they differ", done.stderr), done.stderr
