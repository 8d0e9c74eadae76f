import re
from pathlib import Path

import numpy as np
import pytest

from mpclib import PAPER_SOUNDERS, Paths, paper_sounder
from mpclib.study.paper import mean_curves_db, measure, renewed
from mpclib.study.sweep_cases import CAPPED, cases
from mpclib.study.sweep_scores import score
from mpclib.study.sweep_store import load

ROOT = Path(__file__).parents[2]
PAGE = "Before.\n\n<!-- table: one -->\n\n| Quantity |\n|---|\n| A (dB) | 1 | 2 | 3 / 4 |\n\nAfter.\n"


def test_the_curves_are_means_of_powers():
    truths = [Paths([0, 1], [0, 0], [0, 0], [1, 2]), Paths([0], [0], [0], [7])]
    gain_db, nmse_db = mean_curves_db(truths, 3)
    assert 10 ** (np.array([gain_db, nmse_db]) / 10) == pytest.approx(np.array([[1, 1 / 8, 0], [1 / 10, 0, 0]]))


def test_nists_column_changes_only_with_its_file():
    room = [("one", "A (dB)", "1", "5"), ("two", "B", "", "")]
    assert renewed(PAGE, room).endswith("| A (dB) | 1 | 5 | 3 / 4 |\n\nAfter.\n")
    assert renewed(PAGE, room, [("one", "A (dB)", "1", "6")]).endswith("| A (dB) | 1 | 5 | 6 |\n\nAfter.\n")


def test_the_page_has_the_numbers_of_the_stored_sweep():
    assert all(load(case, ROOT / "data") for case in cases(size=35, bandwidth_ghz=2)), "run: make reproduce"
    page, rows = (ROOT / "docs" / "paper.md").read_text(encoding="utf-8"), measure(ROOT)
    assert set(re.findall("<!-- table: (.*) -->", page)) == {row[0] for row in rows}
    assert renewed(page, rows) == page, "run: python -m mpclib.study.paper"


def test_the_sounders_are_those_that_the_page_describes():
    sounders = [paper_sounder(*settings) for settings in PAPER_SOUNDERS]
    assert [np.prod(one.shape[1:]) for one in sounders] == [28900, 57800, 122500, 245000]
    assert [100 * np.ptp(one.position_m[..., 2]) for one in sounders[1:3]] == pytest.approx([6, 12.75])
    assert [one.beamwidth_deg for one in sounders[1:3]] == pytest.approx([9.6, 4.7], abs=0.05)


def test_errors_in_cells_shrink_on_the_finest_sounder_as_the_page_says():
    in_cells = []
    for wanted in (cases(size=17, bandwidth_ghz=1), cases(size=35, bandwidth_ghz=2)):
        pairs = score({case: load(case, ROOT / "data") for case in wanted}).pairs
        in_cells.append(pairs.groupby("run").angle_deg.median()[[*CAPPED]] / wanted[0].sounder().beamwidth_deg)
    assert (in_cells[1] < 0.9 * in_cells[0]).all()
