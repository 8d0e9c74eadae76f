"""A pattern as a row for each direction: in mpclib's own columns, or as a solver exports it."""

from __future__ import annotations

import math
import re
from dataclasses import replace

import numpy as np

from mpclib.io.files import remark, require_count
from mpclib.io.pattern.cuts import from_cut_rows
from mpclib.io.pattern.samples import Samples, from_rows
from mpclib.io.quantities import Quantities
from mpclib.io.reading import HERTZ
from mpclib.io.table import (
    AZIMUTH,
    DEGREES,
    ELEVATION,
    PLAIN,
    ZENITH,
    Table,
    parse_table,
    require_elevation,
)
from mpclib.io.text import Line, numbers, sections, split_lines
from mpclib.model.geometry import direction

_FREE_SPACE_OHM = 376.730313
_CO, _CROSS = "(co(pol(ar)?)?)?(gain)?", "(cross(pol(ar)?)?|xpol|cx)(gain)?"
_GAINS = {
    "realised gain": "reali[sz]edgain|rlzdgain|grlz",
    "gain without mismatch": "gain",
    "directivity": "dir|directivity",
}
_ANY_GAIN = f"({'|'.join(_GAINS.values())})"
_HFSS_FIELD = "re(theta|phi|l3[xy]|[lr]hcp)"  # r E, whose level in dB has no unit
# The names of a field's two components: theta and phi, of a field and then of each kind of gain;
# left and right; and along x and y at the +z axis.
_THETA_PHI = ["(r?e|f|field)?theta", "(r?e|f|field)?phi"]
_OF_GAINS = [[f"(r?e|{name})?theta", f"(r?e|{name})?phi"] for name in _GAINS.values()]
_CIRCULAR = ["(r?e)?(left|lhcp?)", "(r?e)?(right|rhcp?)"]
_LUDWIG = ["horiz|horizontal|cross|rel3x", "verti|vertical|copol|rel3y"]
_NO_PHASE = "the pattern has no phase, so that was taken as zero in every direction"


def gain_field(volts: np.ndarray, power_w: float | np.ndarray) -> np.ndarray:
    """From r E in peak volts and the power fed: gain = 4 pi |r E|^2 / (2 Z0 P)."""
    return volts * np.sqrt(2 * np.pi / (_FREE_SPACE_OHM * power_w))


def parse_columns(text: str) -> Samples:
    return _from_table(_in_long_form(parse_table(text, f"{AZIMUTH}|{ZENITH}|{ELEVATION}")))


def _from_table(table: Table) -> Samples:
    azimuth = table.require(AZIMUTH, DEGREES)
    zenith = table.find(ZENITH, DEGREES)
    if zenith and not table.find(ELEVATION, DEGREES):
        elevation = 90 - table.numbers(*zenith)
    else:
        elevation = require_elevation(table.require(ELEVATION, DEGREES))
    if not table.rows:
        raise ValueError("a pattern needs rows of numbers")
    frequency = table.column("frequency|freq|f", HERTZ | PLAIN)
    quantities = Quantities(table, table.used.union(zenith[:1] if zenith else ()), blank=np.nan)
    solved = _solver_field(quantities, azimuth, frequency)
    field, scale = solved or (_own_field(quantities), None)
    for message in dict.fromkeys(quantities.remarks):
        remark(message)
    if len(empty := np.flatnonzero(np.isnan(field).any(axis=1))):
        remark(
            f"{len(empty)} of the rows have an empty cell, "
            f"the first on line {table.lines[empty[0]]}"
        )
    if not solved and (cuts := from_cut_rows(azimuth, elevation, frequency, field)):
        return cuts
    points = np.array([azimuth, elevation, table.column("port|element|pattern"), frequency])
    return replace(from_rows(points, field, table.lines), from_solver=bool(solved), scale=scale)


def _own_field(quantities: Quantities) -> np.ndarray:
    """(rows, parts): co-polar, and perhaps cross-polar."""
    co, cross = map(quantities.complex, (_CO, _CROSS))
    if co is not None:
        if cross is not None:
            return np.column_stack([co, cross])
        if quantities.columns(_CROSS):
            remark("the cross-polar part has no phase, and was left out")
        return co[:, None]
    sizes = quantities.magnitudes([_CO, _CROSS])
    if not sizes:
        raise ValueError(
            "a pattern needs the columns co_real and co_imag, co_db and co_phase_deg, or gain_db, "
            f"but has {quantities.table.listed}"
        )
    remark(_NO_PHASE + ", and its two parts were added in power" * (len(sizes) > 1))
    return np.linalg.norm(sizes, axis=0)[:, None]


def _solver_field(
    quantities: Quantities, azimuth_deg: np.ndarray, frequency: np.ndarray
) -> tuple[np.ndarray, str] | None:
    """Theta and phi components (rows, 2) or a gain alone (rows, 1), and their scale.

    It is None for mpclib's own columns.
    """
    cst = any("abs" in column.words for column in quantities.columns(f"{_ANY_GAIN}|e|p|theta"))
    other = quantities.columns(f".*(theta|phi)|{_ANY_GAIN}total|total{_ANY_GAIN}|{_HFSS_FIELD}")
    if not cst and (not other or quantities.columns("co(pol(ar)?)?(gain)?")):
        return None
    kind, total = _total_gain(quantities)
    field, names = _components(quantities, azimuth_deg, power=cst)
    if not (abs(field) > 0).any():
        if total is None:
            raise ValueError(
                "a solver's pattern needs a total gain, "
                "or theta and phi components with their phases"
            )
        remark(_NO_PHASE)
        return total[:, None], kind
    if total is not None:  # it sets the scale at each frequency
        size = np.linalg.norm(field, axis=1)
        both = np.isfinite(size * total)
        _, group = np.unique_inverse(frequency)
        gain, energy = (np.bincount(group, np.where(both, one, 0) ** 2) for one in (total, size))
        return field * np.sqrt(gain / np.where(energy, energy, 1))[group, None], kind
    used = quantities.columns("|".join(names))
    if any(
        one.part == "db" and not one.volts and re.fullmatch(_HFSS_FIELD, one.quantity)
        for one in used
    ):
        remark("the fields in dB were taken as relative to 1 V")
    elif not any(column.volts for column in used):
        return field, "" if cst else "gain, if its fields are scaled to that"
    watts = 0.5 if cst else 1.0  # what CST and HFSS feed unless they are told otherwise
    return gain_field(
        field, watts
    ), f"realised gain, if its fields are those at 1 m for {watts:g} W"


def _total_gain(quantities: Quantities) -> tuple[str, np.ndarray | None]:
    """The kind of gain that comes nearest to the realised one, and that gain as an amplitude."""
    for kind, name in _GAINS.items():
        for names in ([f"(total)?({name})(total)?"], [f"({name})theta", f"({name})phi"]):
            if len(sizes := quantities.magnitudes(names, power=True)) == len(names):
                return kind, np.linalg.norm(sizes, axis=0)
    return "", None


def _components(
    quantities: Quantities, azimuth_deg: np.ndarray, power: bool
) -> tuple[np.ndarray, list[str]]:
    """Theta and phi components (rows, 2), or none, and the names of the columns that gave them."""
    for names in (_THETA_PHI, *_OF_GAINS, _CIRCULAR, _LUDWIG):
        if names is not _LUDWIG and not all(map(quantities.is_paired, names)):
            continue
        first, second = (quantities.complex(name, power or names in _OF_GAINS) for name in names)
        if first is None or second is None:
            continue
        if names is _CIRCULAR:  # the IEEE's right hand is theta - j phi, under exp(j omega t)
            first, second = (first + second) / 2**0.5, 1j * (first - second) / 2**0.5
        elif names is _LUDWIG:
            remark(
                "the two components were taken by Ludwig's third definition, "
                "along x and y at the +z axis"
            )
            cos, sin, _ = direction(azimuth_deg, 0.0).T
            first, second = first * cos + second * sin, second * cos - first * sin
        return np.column_stack([first, second]), names
    return np.empty(0), []


def _in_long_form(table: Table) -> Table:
    """HFSS exports a family of curves side by side, with each one's phi or frequency in its name.

    Such a name is: re(rETheta) [V] - Freq='28GHz' Phi='0deg'.
    """
    curves: dict[str, dict[str, list[str]]] = {}  # the cells of each, by their column's name
    shared = []
    for index, cell in enumerate(map(str.strip, table.header)):
        if found := re.fullmatch(r"(.*?)(?:_\d+)?(\s*\[[^\]]*\]|) - (\w+='.*)", cell):
            curve = curves.setdefault(found[3], {})
            curve[found[1] + found[2]] = table.cells(index)
        elif cell:
            shared.append(index)
    if not curves:
        return table
    for settings, curve in curves.items():
        for name, value in re.findall(r"(\w+)='([^']*)'", settings):
            # These values have a decimal point in any locale.
            curve[name] = [value.replace(".", table.decimal)] * len(table.rows)
    names = next(iter(curves.values())).keys()
    rows: list[list[str]] = []
    for curve in curves.values():
        if curve.keys() != names:
            raise ValueError("the curves of the table do not all have the same quantities")
        rows += map(list, zip(*map(table.cells, shared), *map(curve.get, names), strict=True))
    header = [*(table.header[index] for index in shared), *names]
    return Table(header, rows, [*table.lines] * len(curves), table.delimiter)


# The far-field files of CST (.ffs), HFSS (.ffd) and FEKO (.ffe), with theta and phi components


def parse_ffs(text: str) -> Samples:
    """After the position and the axes, three powers and each frequency; then the rows of r E.

    Those of each frequency stand under their counts. The // comments differ between writers, so a
    line's meaning follows from its place and its number of values.
    """
    lines = [line for line in split_lines(text, comment="//") if line.is_numeric]
    blocks = sections(lines, lambda line: len(line.words) == 2)
    if not blocks:
        raise ValueError(
            "the file is truncated, or is no CST far-field source: "
            "no line counts the phis and thetas"
        )
    for title, block in blocks:
        require_count(len(block), math.prod(title.values(2)), "rows", "a frequency")
    axes = sections(lines[: lines.index(blocks[0][0])], lambda line: len(line.words) == 3)
    powers = [line.value(word) for _, body in axes[-1:] for line in body for word in line.words]
    if len(powers) < 4:  # early versions state none
        powers = [0] * 4
    if len(powers) != 4 * len(blocks):
        raise ValueError(
            "the file is truncated or damaged: "
            f"its powers are not those of {len(blocks)} frequencies"
        )
    settings = np.reshape(powers, (-1, 4)).repeat([len(block) for _, block in blocks], axis=0)
    _, accepted_w, stimulated_w, frequency = settings.T
    lines = [line for _, block in blocks for line in block]
    rows = numbers(lines, 6)
    field, scale = rows.view(complex)[:, 1:], ""
    for power_w, kind in ((stimulated_w, "realised gain"), (accepted_w, "gain without mismatch")):
        if not scale and (power_w > 0).all():  # an unknown power is -1
            field, scale = gain_field(field, power_w[:, None]), kind
    points = np.array([rows[:, 0], 90 - rows[:, 1], 0 * frequency, frequency])
    samples = from_rows(points, field, [line.number for line in lines])
    return replace(samples, from_solver=True, scale=scale)


def parse_ffd(text: str) -> Samples:
    """The first, last and number of thetas, then of phis; then each frequency's rows of r E.

    Phi runs fastest.
    """
    lines = split_lines(text, comment="//|#|!")
    grids, lines = numbers(lines[:2], 3), lines[2:]
    if len(grids) < 2 or grids[:, 2].min() < 1:
        raise ValueError(
            "this is no HFSS far-field file, which starts with the ranges of theta and of phi"
        )
    blocks = sections(lines, lambda line: line.key.startswith("frequency"))
    blocks = blocks or [(Line(0, ["frequency", "0"]), lines)]
    if lines and lines[0].key == "frequencies":
        require_count(len(blocks), lines[0].argument, "frequencies")
    for _, block in blocks:
        require_count(len(block), grids[:, 2].round().prod(), "rows", "a frequency")
    theta, phi = (np.linspace(first, last, round(count)) for first, last, count in grids)
    volts = np.array([numbers(block, 4) for _, block in blocks]).view(complex)
    volts = volts.reshape(-1, len(theta), len(phi), 1, 2).transpose(2, 1, 3, 4, 0)
    frequency = np.array([title.argument for title, _ in blocks])
    scale = "realised gain, if its fields are those for 1 W"
    return Samples(phi, 90 - theta, frequency, gain_field(volts, 1.0), True, scale)


def parse_ffe(text: str) -> Samples:
    """For each frequency, # lines with its settings and its columns' names, and then rows.

    Gains are in dBi.
    """
    settings = {"coordinate system": "spherical", "frequency": "0"}
    header, rows, lines, frequencies = None, [], [], []
    for title, body in sections(split_lines(text, r"\*\*|##"), lambda line: line.key[0] == "#"):
        name, colon, value = title.text.lstrip("# ").partition(":")
        if colon:
            settings[name.strip()] = value.strip()
        if colon or not body:
            continue
        names = re.findall(r"(?:reali[sz]ed )?\S+", name.replace("'", ""))
        header = header or names
        spherical = settings["coordinate system"] == "spherical" and names[:2] == ["theta", "phi"]
        if not spherical or names != header:
            raise ValueError(
                "a FEKO far field must be in spherical coordinates, "
                "with the same columns at every frequency"
            )
        counts = [settings.get(f"no. of {angle} samples", "?") for angle in names[:2]]
        require_count(len(body), math.prod(map(title.value, counts)), "rows", "a frequency")
        numbers(body, len(names))  # to name a faulty line
        frequencies.append(settings["frequency"])
        rows += [[*line.words, frequencies[-1]] for line in body]
        lines += [line.number for line in body]
    if not header:
        raise ValueError(
            "this is no FEKO far field: there are no rows under a header of Theta, "
            "Phi and the fields"
        )
    if len(set(frequencies)) < len(frequencies):
        raise ValueError(
            "the file holds several far fields at one frequency: "
            "export one request of one configuration"
        )
    names = [re.sub(".*(gain|directivity).*", r"\g<0> db", name) for name in header]
    samples = _from_table(Table([*names, "frequency"], rows, lines))
    return replace(samples, scale="") if names == header else samples
