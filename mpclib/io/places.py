"""The table of a route's places, as people type it."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np

from mpclib.io.files import File, parsing, remark
from mpclib.io.table import LENGTHS, UNITS, Table, parse_table, to_number
from mpclib.io.text import read_text


class Stop(NamedTuple):
    """One row. `los` is None where the table does not state it."""

    name: str
    position_m: np.ndarray
    tx_m: np.ndarray
    los: bool | None


def read_stops(file: File) -> list[Stop]:
    """The rows in their order. docs/route.md lists the columns."""
    with parsing(file):
        table = parse_table(read_text(file), "tx_?x|name")
        # A first name such as "2m" makes the table take that unit for the column's.
        names = _words(table, f"name(_?(in_)?({UNITS.pattern}))?")
        if names is None:
            raise ValueError("there is no column called name, for the measurements' names")
        if not names:
            raise ValueError("there is no place under the header")
        if "" in names:
            raise ValueError(f"line {table.lines[names.index('')]} has no name")
        name, count = Counter(names).most_common(1)[0]
        if count > 1:
            raise ValueError(f"{name} is listed {count} times")
        position_m = np.transpose([table.require(f"{axis}|rx_?{axis}", LENGTHS) for axis in "xyz"])
        tx_m = np.transpose([table.require(f"tx_{axis}|tx{axis}", LENGTHS) for axis in "xyz"])
        cells = _words(table, "los|line_of_sight") or [""] * len(names)
        los = [_los(cell, table, row) for row, cell in enumerate(cells)]
        if table.unused:
            remark(f"these columns are not used: {', '.join(table.unused)}")
        return list(map(Stop, names, position_m, tx_m, los))


def _words(table: Table, name: str) -> list[str] | None:
    if not (found := table.find(name)):
        return None
    table.used.add(found[0])
    return table.cells(found[0])


def _los(cell: str, table: Table, row: int) -> bool | None:
    number = to_number(cell, table.decimal)
    if number == 1 or cell.lower() in ("yes", "true", "los"):
        return True
    if number == 0 or cell.lower() in ("no", "false", "nlos"):
        return False
    if cell:
        raise ValueError(
            f"line {table.lines[row]} has {cell[:30]!r} for los, which must be 1, 0 or empty"
        )
    return None
