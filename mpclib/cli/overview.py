"""A campaign's summary.csv: a row for each table in the folder, and for each failure."""

from __future__ import annotations

import csv
import io
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpclib.cli.outputs import in_the_way
from mpclib.cli.records import RECORDS, digest, file_digest, read_records
from mpclib.io.files import write_bytes, write_text

Row = dict[str, Any]
SUMMARY = "summary.csv"
DIGESTS = Path(RECORDS, "summary.sha256")
# Each release has added its columns at the end.
_COLUMNS = (
    "measurement",
    "table",
    "paths",
    "path_loss_db",
    "delay_spread_ns",
    "azimuth_spread_deg",
    "elevation_spread_deg",
    "k_factor_db",
    "nmse_db",
    "noise_db",
    "residual_over_noise_db",
    "stop",
    "warnings",
    "error",
    "dense_share",
    "departure_azimuth_spread_deg",
    "departure_elevation_spread_deg",
    "doppler_spread_hz",
    "cross_polar_ratio_db",
    "model",
    "corrections",
)
# What a spreadsheet would take for a formula, or for a number or a date.
_NOT_TEXT = re.compile(r"[-+=@\s].*|[-+\d\s.,:/eE%]+", re.DOTALL)


def require_own_summary(folder: Path) -> None:
    file, digests = folder / SUMMARY, folder / DIGESTS
    if digests.is_file():
        own = file_digest(file) in digests.read_text(errors="replace").split()
    else:  # releases 0.1 and 0.2 kept no digest, so their summary is known by its columns
        columns = tuple(next(iter(_read(file)), ()))
        own = "error" in columns and columns == _COLUMNS[: len(columns)]
    if os.path.lexists(file) and not own:
        raise in_the_way(f"{file}: no campaign wrote this file as it is now")


def _read(file: Path) -> list[Row]:
    if file.is_file():
        with (
            suppress(csv.Error),
            file.open(encoding="utf-8-sig", errors="replace", newline="") as stream,
        ):
            return list(csv.DictReader(stream, restval=""))
    return []


def write_summary(folder: Path, run: list[tuple[str, str, Row]]) -> None:
    """`run` has the label, the table's name and the row of each of this run's measurements."""
    require_own_summary(folder)
    text = _line(_COLUMNS)
    for row in _rows(folder, run):
        text += _line(map(row.get, _COLUMNS))
    # Without the mark, Excel reads a name such as Hörsaal in its own code page.
    content = text.encode("ascii" if text.isascii() else "utf-8-sig")
    # The present digest stays valid, in case the run is killed between the two writes.
    write_text(folder / DIGESTS, f"{digest(content)}\n{file_digest(folder / SUMMARY)}\n")
    write_bytes(folder / SUMMARY, content)


def _rows(folder: Path, run: list[tuple[str, str, Row]]) -> list[Row]:
    before = _read(folder / SUMMARY)
    labels = {row["table"]: row["measurement"] for row in before}  # an old record has none
    tables = {
        name: {"measurement": labels.get(_cell("table", name), record.source)} | record.row
        for name, record in read_records(folder).items()
        if record.is_intact(folder)
    }
    rows = []
    for label, name, outcome in run:
        row, error = tables.pop(name, {}), outcome.get("error", "")
        if row and error:
            error += "; the table is from an earlier run"
        rows.append(row | {"measurement": label, "error": error})
    rows += tables.values()
    rows = [{name: _cell(name, value) for name, value in row.items()} for row in rows]
    # An earlier failure stays listed while its file is there, which a mistyped name's is not.
    listed = {os.path.abspath(row["measurement"]) for row in rows}
    for row in before:
        file = os.path.abspath(row["measurement"])
        if row["error"] and not row["table"] and os.path.exists(file) and file not in listed:
            rows.append(row)
    order = {row["measurement"]: index for index, row in enumerate(before)}
    return sorted(rows, key=lambda row: order.get(row["measurement"], len(before)))


def _cell(column: str, value: Any) -> Any:
    """Text stays text in a spreadsheet.

    A file's name does so by a ./ in front, with which it still names the file.
    """
    if not isinstance(value, str):
        return f"{value:.6g}" if isinstance(value, float) else value
    text = value.encode(errors="surrogateescape").decode(errors="backslashreplace")
    if _NOT_TEXT.fullmatch(text) and not (os.path.isabs(text) or text.startswith("./")):
        return ("./" if column in ("measurement", "table") else "'") + text
    return text


def _line(cells: Iterable[Any]) -> str:
    """The writer quotes a carriage return only if its own lines end in one."""
    line = io.StringIO()
    csv.writer(line, lineterminator="\r\n").writerow(cells)
    return line.getvalue().removesuffix("\r\n") + "\n"
