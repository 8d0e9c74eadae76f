"""Complex quantities in a table, however their two columns are spelled.

Examples are S21(DB), re:Trc1_S21 and Phase(Theta)[deg.].
"""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from mpclib.io.table import DECIBELS, DEGREES, Table, Units

_VOLTS = {"v": 1.0, "mv": 1e-3, "uv": 1e-6, "kv": 1e3, "dbv": 1.0}
_PARTS = {  # a column is the first of these that one of its words names
    "real": "real|re",
    "imag": "imag|im|imaginary",
    "phase": "phase|c?ang|angle|arg|deg|degrees?|rad|radians",
    "db": "db[iv]?|db[12]0|logmag|log",
    "size": "mag|magnitude|abs|amp|amplitude|lin|linmag|linear|level",
}
_NO_NAME = "|".join(["in|part|of|u|m", *_VOLTS, *_PARTS.values()])


class Column(NamedTuple):
    """`quantity` is the name without the words for the part and the unit: "s21", "theta" or ""."""

    at: int
    name: str
    words: list[str]
    quantity: str
    part: str

    @property
    def volts(self) -> float | None:
        """The unit in volts, or in volts per metre, if it is one."""
        return next((_VOLTS[word] for word in self.words if word in _VOLTS), None)


def _column(index: int, name: str) -> Column:
    spaced = re.sub(r"(?<=[a-z\d])(real|imag|db|deg|phase)$|(?<=\d)(re|im|mag)$", r"_\g<0>", name)
    words = {"i": "re", "q": "im"}.get(spaced, spaced).replace("_m_v", "_mv").split("_")
    parts = (part for part, sign in _PARTS.items() for word in words if re.fullmatch(sign, word))
    quantity = "".join(word for word in words if not re.fullmatch(_NO_NAME, word))
    return Column(index, name, words, quantity, next(parts, ""))


class Quantities:
    """The columns of a table but the `skipped` ones. `remarks` gathers what had to be assumed.

    The methods take an expression for the quantity. `blank` is the value of an empty cell.
    """

    def __init__(self, table: Table, skipped: Collection[int], blank: float | None = None) -> None:
        self.table, self.blank = table, blank
        self.remarks: list[str] = []
        names = enumerate(table.names)
        self._columns = [_column(at, name) for at, name in names if name and at not in skipped]

    def columns(self, name: str) -> list[Column]:
        return [column for column in self._columns if re.fullmatch(name, column.quantity)]

    def parts(self, name: str) -> dict[str, Column]:
        columns = self.columns(name)
        for column in columns:
            self.table.require_one([one.at for one in columns if one.part == column.part])
        return {column.part: column for column in columns}

    def is_paired(self, name: str) -> bool:
        return len({column.part for column in self.columns(name)}) > 1

    def complex(self, name: str, power: bool = False) -> np.ndarray | None:
        """From real and imaginary parts, or from a magnitude and a phase. None without a phase."""
        parts = self.parts(name)
        if "real" in parts and "imag" in parts:
            return self._linear(parts["real"]) + 1j * self._linear(parts["imag"])
        size = self.magnitude(name, power)
        if size is not None and "phase" in parts:
            return np.where(size == 0, 0, size * np.exp(1j * self._phase_rad(parts["phase"])))
        if lone := parts.get("real") or parts.get("imag") or parts.get("phase"):
            lacking = "magnitude and phase" if lone.part == "phase" else "real and imaginary parts"
            raise ValueError(f"the table has {lone.name}, but a field needs both its {lacking}")
        return None

    def magnitude(self, name: str, power: bool = False) -> np.ndarray | None:
        """As an amplitude. With `power`, a linear column that is not in volts is its square."""
        parts = self.parts(name)
        if column := parts.get("db"):
            return 10 ** (self._numbers(column, DECIBELS, 1.0) / 20) * (column.volts or 1.0)
        if not (column := parts.get("size") or (parts.get("") if power else None)):
            return None
        values = self._linear(column)
        if (values < 0).any():
            self.remarks.append(f"{column.name} has negative values, and was read as dB")
            return 10 ** (values / 20)
        return np.sqrt(values) if power and not column.volts else values

    def magnitudes(self, names: list[str], power: bool = False) -> list[np.ndarray]:
        """Those that the table has."""
        return [size for name in names if (size := self.magnitude(name, power)) is not None]

    def _numbers(self, column: Column, units: Units, own: float | None) -> np.ndarray:
        return self.table.numbers(column.at, units | {"": own or 1.0}, self.blank)

    def _linear(self, column: Column) -> np.ndarray:
        return self._numbers(column, _VOLTS, column.volts)

    def _phase_rad(self, column: Column) -> np.ndarray:
        stated = max(DEGREES.get(word, 0) for word in column.words)
        values = self._numbers(column, DEGREES, stated)
        # A phase in degrees would hardly stay within 2 pi, and yet span most of that range.
        if not stated and not (abs(values) > 6.3).any() and np.ptp(np.nan_to_num(values)) > np.pi:
            self.remarks.append(f"{column.name} has no unit, and was read as radians by its range")
            return values
        return np.deg2rad(values)
