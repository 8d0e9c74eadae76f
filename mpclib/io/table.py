"""Tables of numbers, as scripts and instruments write them and as spreadsheets save them."""

from __future__ import annotations

import csv
import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, starmap, zip_longest
from operator import itemgetter

import numpy as np

# From a unit's name to its factor. "" stands for a name, or a number, without a unit.
Units = dict[str, float]
PLAIN: Units = {"": 1.0}
DECIBELS: Units = {"db": 1.0, "dbi": 1.0}
LENGTHS: Units = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
DEGREES: Units = dict.fromkeys(("", "deg", "degree", "degrees"), 1.0)
DEGREES |= dict.fromkeys(("rad", "radians"), 180 / np.pi)
AZIMUTH, ELEVATION, ZENITH = "azimuth|azim|az|phi", "elevation|elev|el", "zenith|zenith_angle|theta"

# Every unit that a name or a cell may end in. Of two that start alike, the longer comes first.
_UNIT = "degrees|degree|deg|radians|rad|dbi|db|[unp]?s|[kmg]?hz|[mu]?v|[cmu]m|m|inch|in"
UNITS = re.compile(_UNIT)
_WRITTEN_UNIT = rf"(?i:{_UNIT}|[\xb0\xba]|[\xb5\u03bc][smv])"
_NUMBER = re.compile(r"(?i)[-+]?(\d[\d.,]*|[.,]\d+)(e[-+]?\d+)?")
_WITH_UNIT = re.compile(rf"(.*[\d.])\s*({_WRITTEN_UNIT})")
_GROUPED = {  # numbers with thousands separators, by their decimal mark
    ".": r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?",
    ",": r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?",
}
# Two dashes that serve as a minus, and the spaces and apostrophes that group digits.
_TYPOGRAPHY = str.maketrans("\u2212\u2013", "--", "\xa0\u202f\u2009'\u2019")

_DELIMITERS = "\t;,| "
_SEARCHED_ROWS, _ENOUGH_ROWS = 100, 12  # for the header; and of numbers, to show the delimiter
# But not a spreadsheet's #DIV/0! or ####.
_COMMENT = re.compile(r'[\s"]*(%|!|//|#(?!N/A|[A-Z/0]+[!?]|#+[,;\t]))')
_PLAIN_NUMBERS = re.compile(r"[-+\d.,;|eE\s]*")
# Between spaces, a bracket belongs to the name before it and a unit to its number.
_SPACED_CELL = re.compile(
    rf'(?:"[^"]*"|\s*\([^)]*\)|\s*\[[^\]]*\]|(?<=\d)\s{_WRITTEN_UNIT}(?!\S)|\S)+'
)


@dataclass(frozen=True)
class Table:
    """`header` holds the header's cells as written, and is empty without one.

    `lines` numbers the rows, and `used` collects the columns that have been asked for.
    """

    header: list[str]
    rows: list[list[str]]
    lines: Sequence[int]
    delimiter: str = "\t"
    used: set[int] = field(default_factory=set)

    @cached_property
    def names(self) -> list[str]:
        """In lower case with underscores. One without a unit gets that of its first cell."""
        names = list(map(_plain_name, self.header))
        for index, cell in enumerate(self.rows[0][: len(names)] if self.rows else ()):
            if (unit := _without_unit(cell)[1]) and not UNITS.fullmatch(last_word(names[index])):
                names[index] += f"_{unit}"
        return names

    @property
    def listed(self) -> str:
        """The names, for a message."""
        return ", ".join(filter(None, self.names))[:200]

    @property
    def unused(self) -> list[str]:
        return [name for index, name in enumerate(self.names) if name and index not in self.used]

    def find(self, name: str, units: Units = PLAIN) -> tuple[int, Units] | None:
        """The column whose name, but for its unit, matches the expression.

        The result holds the arguments of `numbers`: its index, and the units with its own as "".
        """
        found = [
            (index, units | {"": factor})
            for index, column in enumerate(self.names)
            for unit, factor in units.items()
            if re.fullmatch(f"({name})_?(in_)?{unit}" if unit else name, column)
        ]
        self.require_one([index for index, _ in found])
        return found[0] if found else None

    def require_one(self, indices: list[int]) -> None:
        if len(indices) > 1:
            first, second, *_ = (self.names[index] for index in indices)
            raise ValueError(f"the columns {first} and {second} give the same quantity: keep one")

    def get(self, name: str, units: Units = PLAIN, blank: float | None = None) -> np.ndarray | None:
        """That column's numbers, or None."""
        found = self.find(name, units)
        return self.numbers(*found, blank) if found else None

    def require(self, name: str, units: Units = PLAIN, blank: float | None = None) -> np.ndarray:
        if found := self.find(name, units):
            return self.numbers(*found, blank)
        word, unit = name.split("|")[0], next(filter(None, units))
        raise ValueError(f"there is no column {word}_{unit} among {self.listed}")

    def column(self, name: str, units: Units = PLAIN) -> np.ndarray:
        """That column's numbers, or zeros."""
        found = self.find(name, units)
        return self.numbers(*found) if found else np.zeros(len(self.rows))

    def cells(self, index: int) -> list[str]:
        return [row[index] if index < len(row) else "" for row in self.rows]

    def numbers(self, index: int, units: Units = PLAIN, blank: float | None = None) -> np.ndarray:
        """A column, with each number times the factor of the unit in its cell.

        `blank` is the value of an empty cell, if one is allowed. If it is NaN, minus infinity is
        allowed too: that is the level in dB of a null.
        """
        self.used.add(index)
        cells, values = self.cells(index), None
        if self.decimal == ".":
            with suppress(ValueError):  # ten times as fast, where the cells allow it
                values = units[""] * np.array(cells, float)
        if values is None:
            pairs = map(_without_unit, cells)
            values = np.array(
                [to_number(text, self.decimal) * units.get(unit, np.nan) for text, unit in pairs]
            )
        infinity = -np.inf if blank and np.isnan(blank) else blank
        for row in np.flatnonzero(~np.isfinite(values)).tolist():
            word = cells[row].lower()
            if blank is not None and word in ("", "nan"):
                values[row] = blank
            elif blank is not None and word == "#name?":  # a spreadsheet took -inf for a formula
                values[row] = infinity
            elif values[row] != infinity:
                column = self.names[index] if self.names else f"column {index + 1}"
                fault = self._fault(cells[row], units)
                raise ValueError(f"line {self.lines[row]} has {fault} for {column}")
        return values

    def _fault(self, cell: str, units: Units) -> str:
        shown = repr(cell[:30])
        if _without_unit(cell)[1] not in units:
            return f"{shown}, whose unit does not fit,"
        if _decimal_marks(cell):
            return f"{shown}, with another decimal mark than the {self.decimal!r} of earlier cells,"
        return f"{shown}, which is not a finite number," if cell else "an empty cell"

    @cached_property
    def decimal(self) -> str:
        """The table's decimal mark, from the first cell that can be read in one way only."""
        doubtful = ""
        for cell in chain.from_iterable(self.rows):
            marks = _decimal_marks(cell) if "." in cell or "," in cell else []
            if len(marks) == 1:
                return marks[0]
            if marks and "," in cell:
                doubtful = doubtful or cell
        if doubtful and self.delimiter == ",":
            raise ValueError(
                f"{doubtful!r} may have a decimal comma or a thousands separator: "
                "use decimal points"
            )
        return "," if doubtful else "."


def require_elevation(angle_deg: np.ndarray) -> np.ndarray:
    if (abs(angle_deg) > 90.01).any():
        raise ValueError(
            "elevation_deg goes beyond 90 degrees: name it zenith_deg if it counts from the zenith"
        )
    return angle_deg.clip(-90, 90)


# One cell: a name, or a number in any locale and perhaps with its unit.


def last_word(name: str) -> str:
    return name.rpartition("_")[2]


def _plain_name(cell: str) -> str:
    """In lower case with underscores: "Delay (ns)" is delay_ns."""
    # NFKC turns the micro sign, the one-character units of East Asian fonts and wide letters into
    # ordinary ones.
    folded = unicodedata.normalize("NFKC", cell.replace("\xba", "\xb0")).lower()
    return "_".join(re.findall(r"[a-z0-9]+", folded.replace("\xb0", " deg").replace("\u03bc", "u")))


def _without_unit(cell: str) -> tuple[str, str]:
    """The number's text, and the unit's plain name or "": "12 mm" gives ("12", "mm")."""
    found = not cell[-1:].isdigit() and _WITH_UNIT.fullmatch(cell)
    if found and _NUMBER.fullmatch(_tidy(found[1])):
        return found[1], _plain_name(found[2])
    return cell, ""


def is_number(cell: str) -> bool:
    text = _tidy(_without_unit(cell)[0])
    return bool(_NUMBER.fullmatch(text)) or cell.lower().lstrip("+-") in ("nan", "inf")


def to_number(cell: str, decimal: str) -> float:
    """With this decimal mark, and NaN if the cell cannot be read so."""
    cell, thousands = _tidy(cell), "," if decimal == "." else "."
    if thousands in cell and not re.fullmatch(_GROUPED[decimal], cell):
        return np.nan
    try:
        return float(cell.replace(thousands, "").replace(decimal, "."))
    except ValueError:
        return np.nan


def _decimal_marks(cell: str) -> list[str]:
    """Those with which the cell is a finite number."""
    return [mark for mark in ".," if np.isfinite(to_number(_without_unit(cell)[0], mark))]


def _tidy(cell: str) -> str:
    cell = cell.translate(_TYPOGRAPHY).replace("\u221e", "inf")
    return re.sub(r"(?<=\d) (?=\d{3}(?!\d))", "", cell) if " " in cell else cell


# The layout: where a table starts, which line names its columns, and what parts its cells.


def parse_table(text: str, key: str, header_optional: bool = False) -> Table:
    """The table under the header that has a name starting with the expression `key`.

    Titles above the header, comments, rules and blank rows are skipped. The header shows the
    delimiter.
    """
    numbered = enumerate(text.split("\n"), 1)
    lines = {number: line for number, line in numbered if line.strip(' \t;,|"\xa0-=')}
    start, delimiter, header = _layout(_top(list(lines.values())), key, header_optional)
    body = [number for number in list(lines)[start:] if not _COMMENT.match(lines[number])]
    rows = {body[index]: row for index, row in _split([lines[one] for one in body], delimiter)}
    columns = _width(header) or max(map(_width, list(rows.values())[:2]))
    for number, row in rows.items():
        short = len(row) < columns
        if short or _width(row) > max(columns, len(header)):
            cause = "it is truncated, or a value is missing"
            raise ValueError(
                f"line {number} has {_width(row)} values where the table has {columns} columns: "
                + (cause if short else "is a comma also a decimal mark?")
            )
    return Table(header, list(rows.values()), list(rows), delimiter)


def _split(lines: Sequence[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row, after the index of its first line: a quoted cell may hold several."""
    if delimiter == " ":
        yield from enumerate(map(_spaced_cells, lines))
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    start = 0
    try:
        for row in reader:
            yield start, [cell.strip() for cell in row]
            start = reader.line_num
    except csv.Error as error:
        raise ValueError(f"this is not a table ({error})") from None


def _spaced_cells(line: str) -> list[str]:
    if _PLAIN_NUMBERS.fullmatch(line) or line.lstrip().startswith(("(", "[")):
        return line.split()
    return [cell.strip('" \t') for cell in _SPACED_CELL.findall(line)]


def _top(lines: list[str]) -> list[str]:
    """The lines that can hold the header, with enough rows under it to show the delimiter."""
    run = others = 0
    for count, line in enumerate(lines, 1):
        run = run + 1 if _PLAIN_NUMBERS.fullmatch(line) else 0
        others += not _COMMENT.match(line)
        if run == _ENOUGH_ROWS or others == _SEARCHED_ROWS:
            return lines[:count]
    return lines


def _layout(lines: list[str], key: str, header_optional: bool) -> tuple[int, str, list[str]]:
    """The index of the first row of data, the delimiter, and the header's cells."""
    live = [index for index, line in enumerate(lines) if not _COMMENT.match(line)]
    headers, bare = [], []
    for delimiter in _DELIMITERS:
        spaced = delimiter == " "
        rows = [next(_split([line.lstrip("#%!/ ")], delimiter))[1] for line in lines]
        data = {index: _width(rows[index]) for index in live if _is_data(rows[index])}
        count = sum(_numeric(rows[index]) for index in data)
        bare.append((count, delimiter, rows, data))
        for index, row in enumerate(rows):
            if _numeric(row) > 1 or not any(re.match(key, _plain_name(cell)) for cell in row):
                continue
            prose = spaced or index not in live
            below = [other for other in live if other > index][:4]
            if below and _is_units(rows[below[0]]):
                index = below.pop(0)
                row = list(starmap(_with_unit, zip_longest(row, rows[index], fillvalue="")))
            # A title or a comment may mention a name too, but a header is as wide as the numbers
            # right under it. Should the first of those rows be faulty, the next ones still show it.
            width = _width(row)
            above_data = bool(below) and below[0] in data
            fits = width in map(data.get, below)
            if width == 1:
                is_name = re.fullmatch(f"({key})[a-z_]{{0,12}}", _plain_name(row[0]))
                possible = fits and header_optional and bool(is_name)
            else:
                possible = fits or not header_optional or (above_data and not prose)
            # Spaces also cut a name such as "hall 2", whose number must not count in their favour.
            cut = spaced * sum(max(other - width, 0) for other in data.values())
            rank = fits, above_data, count - cut, not spaced, width, not prose, len(row)
            if possible:
                headers.append((rank, (index + 1, delimiter, row)))
    if headers:
        return max(headers, key=itemgetter(0))[1]
    if not header_optional:
        raise ValueError(f"there is no header line with a column for {key.split('|')[0]}")
    _, delimiter, rows, data = max(bare, key=itemgetter(0))
    first = next((index for index in data if _numeric(rows[index]) > 1), None)
    if first is None:
        raise ValueError(
            "there is no row of two or more numbers, and no header that names the columns"
        )
    columns = data[first]
    for index in reversed(live[: live.index(first)]):
        row = rows[index]
        faulty = _numeric(row) and len(row) == columns and (delimiter != " " or _is_data(row))
        if not faulty and _numeric(row) < _filled(row):
            break  # a title
        first = index  # reading a faulty row will name its fault
    return first, delimiter, []


def _width(row: list[str]) -> int:
    """Up to the last cell that is not empty."""
    width = len(row)
    while width and not row[width - 1].strip():
        width -= 1
    return width


def _numeric(row: list[str]) -> int:
    return sum(map(is_number, row))


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _is_data(row: list[str]) -> bool:
    return 2 * _numeric(row) >= max(_filled(row), 1)


def _is_units(row: list[str]) -> bool:
    names = set(map(_plain_name, row)) - {"", "u", "1", "unit", "units"}
    return bool(names) and all(map(UNITS.fullmatch, names))


def _with_unit(name: str, unit: str) -> str:
    """A name and its cell in the row of units, which may repeat but not contradict its own unit."""
    stem, _, own = _plain_name(name).rpartition("_")
    # A cell with a delimiter in it was split at the wrong one.
    if not stem or not UNITS.fullmatch(own) or re.search("[\t;,|]", unit):
        return f"{name} {unit}"
    given = _plain_name(unit)
    if UNITS.fullmatch(given) and given[:2] != own[:2]:  # deg and degrees are alike
        raise ValueError(f"the row of units gives {unit!r} for the column {name[:40]}")
    return name
