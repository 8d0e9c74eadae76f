"""A folder with a sweep for each position, or one file with a port for each, and their table."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path, PureWindowsPath

import numpy as np

from mpclib.io.files import parsing, remark, suffix
from mpclib.io.formats import FORMATS, identify
from mpclib.io.reading import METRES, POSITION_AXES, Reading, Recording, unit_m
from mpclib.io.scan import assemble
from mpclib.io.table import (
    DEGREES,
    ELEVATION,
    PLAIN,
    ZENITH,
    Table,
    Units,
    is_number,
    last_word,
    parse_table,
    require_elevation,
)

_FILE_COLUMN = r"((sweep|data|s2p|touchstone)_?)?(file|file_?name|path)|name|sweep"


def natural_key(file: Path) -> list[float | str]:
    """Sorts p2 before p10."""
    parts = re.split(r"([0-9]+)", file.stem.lower())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def sweep_files(folder: Path, others: Collection[Path] = (), unmarked: bool = False) -> list[Path]:
    """The folder's sweeps but for `others`, in their natural order.

    Where it holds several formats, as when an analyser saves each sweep twice, the first in
    `FORMATS` is taken. With `unmarked`, tables without a header count too, if there is nothing
    else.
    """
    files = [file for file in sorted(folder.iterdir()) if file.name[0] != "." and file.is_file()]
    formats = {file: identify(file) for file in files if file.resolve() not in others}
    named = [file for file, one in formats.items() if one.holds == "sweep"]
    best = min(map(formats.__getitem__, named), key=FORMATS.index).name if named else "table"
    if best != "table":
        kinds = (best, "NIST binary") if best == "Touchstone" else (best,)
        return sorted((file for file in named if formats[file].name in kinds), key=natural_key)

    def lettering(file: Path) -> str:
        return re.sub(r"[-\d.]+", "", file.stem)

    # A table that is empty or damaged shows no sign of being a sweep, and must be named for that,
    # not skipped.
    plain = [file for file, one in formats.items() if one.holds == "positions"]
    marked = set(map(lettering, named))
    tables = named + [file for file in plain if (lettering(file) in marked if named else unmarked)]
    usual = dict(Counter(file.suffix for file in named or tables).most_common(1))
    return sorted((file for file in tables if file.suffix in usual), key=natural_key)


def read_folder(source: Path, reading: Reading) -> Recording:
    listing, ports = reading.positions, len(reading.parameters) or 1
    if source.is_dir():
        others = [Path(name).resolve() for name in (reading.calibration, listing) if name]
        files = sweep_files(source, others, unmarked=listing is not None)
        kind, held = "folder", f"the {len(files)} files in {source}"
    elif ports > 1:
        files, kind, held = [source], "file", f"the file {source}"
    else:
        raise ValueError(
            "one sweep is not a measurement: name its folder, "
            "or its ports as in --s-parameter S21,S31,S41, and give --positions"
        )
    if not files:
        raise ValueError(
            "the folder holds neither sweeps nor a metafile.json (a campaign needs --out-dir)"
        )
    if listing is None:
        raise ValueError("sweeps need a table of their positions (--positions)")
    with parsing(listing):
        table = _parse_positions(identify(listing, "positions").text(listing, reading.max_gb))
        labels = _file_column(table, files)
        angles_deg, local_m = _poses(table, labels, reading)
        if len(table.rows) != len(files) * ports:
            each = f"{ports} ports of " * (ports > 1)
            raise ValueError(f"there are {len(table.rows)} positions for {each}{held}")
        rows = list(range(len(table.rows)))
        if labels is not None:
            rows = _named_rows(table, labels, files)
        elif ports == 1:
            rows = _rows_by_coordinates(files, angles_deg, local_m) or rows
    name = identify(files[0], "sweep").name.replace("table", "CSV")
    return assemble(f"{name} {kind}", files, angles_deg[rows], local_m[rows], reading)


def _file_column(table: Table, files: list[Path]) -> int | None:
    """The column that names the files: by its header, or because its cells are the files' names."""
    if found := table.find(_FILE_COLUMN):
        index, _ = found
        if "file" in table.names[index] or all(_files_named(table.cells(index), files)):
            return index
    # Bare numbers could be coordinates too, but not with zeros in front, as in 001.
    labels = {file.stem.lower() for file in files if re.match(r"[^-+.\d]|0\d", file.stem)}
    for index, cell in enumerate(table.rows[0]):
        if labels.intersection(map(str.lower, table.cells(index))) or suffix(cell) in map(
            suffix, files
        ):
            return index
    return None


def _files_named(cells: list[str], files: list[Path]) -> list[Path | None]:
    """By name or, since a spreadsheet turns 001 into 1, by the one number in the name."""
    known = {name.lower(): file for file in files for name in (file.stem, file.name)}
    numbered = {key[1]: file for file in files if len(key := natural_key(file)) == 3}

    def named(cell: str) -> Path | None:
        count = re.fullmatch(r"([0-9]+)([.,]0*)?", cell)
        by_number = numbered.get(int(count[1])) if count and len(numbered) == len(files) else None
        return known.get(PureWindowsPath(cell).name.lower(), by_number)

    return list(map(named, cells))


def _named_rows(table: Table, column: int, files: list[Path]) -> list[int]:
    """A file with several ports has a row for each, in their order."""
    rows: dict[Path, list[int]] = {file: [] for file in files}
    cells = table.cells(column)
    for row, file in enumerate(_files_named(cells, files)):
        if file is None:
            raise ValueError(
                f"line {table.lines[row]} names {cells[row]!r}, which is not in the folder"
            )
        rows[file].append(row)
    for file, own in rows.items():
        if len(own) * len(files) < len(cells):
            raise ValueError(f"there is no position for {file.name}")
    return [row for own in rows.values() for row in own]


def _rows_by_coordinates(
    files: list[Path], angles_deg: np.ndarray, local_m: np.ndarray
) -> list[int] | None:
    """Each file's row, if the numbers in the files' names are the coordinates of the rows."""
    found = [re.findall(r"-?[0-9]+(?:\.[0-9]+)?", file.stem) for file in files]
    if len(set(map(len, found))) > 1:
        return None
    values = np.array(found, float)
    values[:, np.signbit(values).all(axis=0)] *= -1  # a dash in every name is no sign
    values = _varying(values)
    if not values.size:
        return None
    stated = np.hstack([1e3 * local_m[:, 0, [1, 2, 0]], angles_deg[:, 0]])
    if angles_deg.shape[1] == 2:  # both ends often take the same angles, so the names must tell
        ends = dict.fromkeys(re.findall("[rt]x", files[0].stem.lower()))
        columns = {"rx": stated, "tx": angles_deg[:, 1]}
        stated = np.hstack([columns[end] for end in ends] or [stated[:, :0]])
    ours, theirs = ((one - one.mean(axis=0)).round(3) for one in (values, _varying(stated)))
    if ours.shape == theirs.shape:
        by_name, by_row = np.lexsort(ours.T), np.lexsort(theirs.T)
        distinct = len(np.unique(theirs, axis=0)) == len(files)
        if distinct and np.allclose(ours[by_name], theirs[by_row], atol=0.01):
            if (by_name != by_row).any():
                remark(
                    "the files were paired with the rows by the coordinates in their names, "
                    "not by their order"
                )
            return by_row[np.argsort(by_name)].tolist()
    if values.tolist() != sorted(values.tolist()) and (np.signbit(values) | (values % 1 > 0)).any():
        first = ", ".join(file.name for file in files[:3])
        remark(
            f"the rows were taken in the order {first}, ..., which is not that of the signed or "
            "decimal numbers in those names (a column named file pairs them by name)"
        )
    return None


def _varying(columns: np.ndarray) -> np.ndarray:
    return columns[:, np.ptp(columns, axis=0) > 0]


# The table's columns: a planar scan's coordinates, a turntable's angles or a horn's pointings

Columns = dict[str, tuple[int, Units]]  # by their axis, as `Table.find` gives them
_WORDS = ("sideways|across|horizontal", "up|height|vertical", "boresight")  # for x, y and z
_NAME = "((pos|position|axis)_?)?({})(_?(pos|position|axis|coord|coordinate))?"
_ROTATION = "azimuth|azim|az|phi|angle|rotation|turntable|pan"
_RADIUS = "radius|r|arm"
_COUNTER = "|n|no|nr|i|id|index|idx|point|number|row|step|unnamed_0"
_ADVICE = "(give --position-axes, as in sideways,up,boresight, for another meaning)"


def _parse_positions(text: str) -> Table:
    names = _NAME.format("|".join([*_WORDS, "x|y|z", _ROTATION]))
    key = f"([rt]x_?)?({names})(_|$|mm$)|file|index$|point$"
    table = parse_table(text, key, header_optional=True)
    if not table.rows:
        raise ValueError("there is no row of positions")
    header = [re.sub(r"(?i)^\W*rx[\W_]*(?=[a-z])", "", cell) for cell in table.header]
    return replace(table, header=header)


def _poses(table: Table, labels: int | None, reading: Reading) -> tuple[np.ndarray, np.ndarray]:
    """The angles and the places, each (rows, ends, 3). Column `labels` names the files."""
    units = {unit: unit_m(reading, unit) for unit in METRES}
    units |= {"": unit_m(reading, "mm"), "inch": units["in"]}
    ends = ["", "tx_?"] if table.find(f"tx_?({_ROTATION})(_angle)?", DEGREES) else [""]
    angles_deg, local_m = np.zeros((2, len(table.rows), len(ends), 3))
    for end, prefix in enumerate(ends):
        angles_deg[:, end] = _angles_deg(table, prefix)
        local_m[:, end, 0] = table.column(f"{prefix}({_RADIUS})", units)
    turning = np.ptp(angles_deg[:, 0], axis=0).any()
    columns = _coordinate_columns(table, units, reading, labels, turning or len(ends) > 1)
    # An angle that never changes is the positioner's own, and --rotations gives ours.
    if columns and not turning:
        angles_deg[:, 0] = local_m[:, 0] = 0
    if turning and not table.find(_RADIUS, units) and table.find("angle|turntable", DEGREES):
        remark(
            "there is no column radius_mm, "
            "so the probe was taken to turn about its own phase centre"
        )
    place_m = np.zeros((len(table.rows), 3))
    for axis, column in columns.items():
        index = ("boresight", "sideways", "up").index(axis.lstrip("-"))
        place_m[:, index] = table.numbers(*column) * (-1 if axis[0] == "-" else 1)
    local_m[:, 0] += place_m - place_m.mean(axis=0)
    if turning and np.ptp(place_m[:, :2], axis=0).any():
        remark("the coordinates were taken along axes that turn with the probe, about their mean")
    if labels is not None:
        table.used.add(labels)
    if unused := [name for name in table.unused if not re.fullmatch(_COUNTER, name)]:
        remark(f"not used: the column{'s' * (len(unused) > 1)} {', '.join(unused)[:200]}")
    return angles_deg, local_m


def _angles_deg(table: Table, prefix: str) -> np.ndarray:
    """Rotation, tilt and roll. Without a rotation, the other angles are a robot's own."""
    rotation_deg = table.get(f"{prefix}({_ROTATION})(_angle)?", DEGREES)
    if rotation_deg is None:
        return np.zeros(3)
    tilt = f"{prefix}({ELEVATION}|tilt)(_angle)?"
    tilt_deg = require_elevation(table.column(tilt, DEGREES))
    zenith_deg = table.get(f"{prefix}({ZENITH})(_angle)?", DEGREES)
    if zenith_deg is not None and not table.find(tilt, DEGREES):
        tilt_deg = 90 - zenith_deg
    return np.column_stack([rotation_deg, tilt_deg, table.column(f"{prefix}roll", DEGREES)])


def _coordinate_columns(
    table: Table, units: Units, reading: Reading, labels: int | None, turning: bool
) -> Columns:
    def called(names: Sequence[str]) -> Columns:
        pairs = zip(POSITION_AXES, names, strict=True)
        return {axis: one for axis, name in pairs if (one := table.find(_NAME.format(name), units))}

    worded, lettered = called(_WORDS), called("xyz")
    named = sorted([*worded.values(), *lettered.values()])
    if axes := reading.position_axes:
        if len(named) < len(axes):
            named = _number_columns(table, units, labels, len(axes))
        if len(named) < len(axes):
            raise ValueError(
                f"--position-axes names {len(axes)} columns, and there are {len(named)}"
            )
        return dict(zip(axes, named, strict=False))
    if turning and len(named) < 2:  # a turntable may also rise
        return worded or dict(zip(["up"], named, strict=False))
    if not table.header:
        lettered = dict(zip(POSITION_AXES, _number_columns(table, units, labels), strict=False))
    elif len(lettered) == 2 and "boresight" in lettered and not worded:
        first = "x" if "sideways" in lettered else "y"
        remark(f"the columns {first} and z were taken as sideways and up {_ADVICE}")
        return dict(zip(POSITION_AXES, lettered.values(), strict=False))
    elif not named or worded.keys() & lettered:
        raise ValueError(
            f"the columns {table.listed} are not x, y, z (sideways, up, boresight), angle_deg and "
            "radius_mm, or azimuth_deg and elevation_deg (--position-axes names others)"
        )
    spans = [np.ptp(table.numbers(*column)) for column in lettered.values()]
    # A scan is rarely deeper than it is wide or high.
    if "boresight" in lettered and spans[-1] > max(0.05 * max(spans), 2 * min(spans)):
        remark(
            "the third coordinate, z, was taken as the boresight, "
            f"although the scan moves along it {_ADVICE}"
        )
    return lettered | worded


def _number_columns(
    table: Table, units: Units, labels: int | None, wanted: int | None = None
) -> list[tuple[int, Units]]:
    """The columns that hold numbers, but for the files' names and a count of the rows."""
    columns = []
    for index, name in enumerate(table.names or "?" * max(map(len, table.rows))):
        numeric = any(map(is_number, table.cells(index)))
        if numeric and index != labels and not re.fullmatch(_COUNTER, name):
            columns.append((index, units | {"": units.get(last_word(name), units[""])}))
    if table.header or min(len(table.rows), len(columns)) < 3 or wanted == len(columns):
        return columns
    first, *others = (table.numbers(index, units | PLAIN) for index, _ in columns[:3])
    if first[0] in (0, 1) and (np.diff(first) == 1).all():
        if wanted == len(columns) - 1:
            return columns[1:]
        if len(columns) in (4, 7) or np.diff(others).any():
            raise ValueError(
                "the first column may be a row number or a coordinate: "
                "add a header, or --position-axes"
            )
    return columns
