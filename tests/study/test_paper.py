import re
from pathlib import Path

import numpy as np
import pytest

from mpclib import Paths
from mpclib.study.paper import mean_curves_db, measure, renewed
from mpclib.study.sweep_cases import cases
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
