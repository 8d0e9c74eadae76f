"""The files that network analysers write: Touchstone, CITI, each maker's CSV, and NIST's binary."""

from __future__ import annotations

import io
import math
import re
import struct
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mpclib.io.files import decoding, require_count
from mpclib.io.quantities import Quantities
from mpclib.io.reading import HERTZ, Reading, unit_hz
from mpclib.io.table import Table, parse_table
from mpclib.io.text import Line, numbers, sections, split_lines


class Traces(NamedTuple):
    """Complex `values` (traces, tones), with names such as "S21", and what had to be assumed."""

    frequency_hz: np.ndarray
    values: np.ndarray
    names: Sequence[str]
    remarks: Sequence[str] = ()


def _from_matrix(frequency_hz: np.ndarray, matrix: np.ndarray, *remarks: str) -> Traces:
    """From scattering matrices (tones, ports, ports)."""
    names = [_parameter(row + 1, column + 1) for row, column in np.ndindex(matrix.shape[1:])]
    return Traces(frequency_hz, matrix.reshape(len(matrix), -1).T, names, remarks)


def _parameter(row: int, column: int) -> str:
    return f"S{row}_{column}" if max(row, column) > 9 else f"S{row}{column}"


def _from_pairs(pairs: np.ndarray, form: str) -> np.ndarray:
    """From (tones, 2): real and imaginary ("ri"), or magnitude ("ma") or dB ("db") and degrees."""
    first, second = pairs.T
    if form == "ri":
        return first + 1j * second
    return (10 ** (first / 20) if form == "db" else first) * np.exp(1j * np.deg2rad(second))


def parse_binary(content: bytes, reading: Reading) -> Traces:
    """A sweep of NIST's Microwave Uncertainty Framework, as SAMURAI stores it.

    Two uint32 count the rows and columns. Then come float64 rows of GHz and of real and imaginary
    parts, in Touchstone's order.
    """
    rows, columns = struct.unpack_from("<II", content.ljust(8, b"\0"))
    ports = math.isqrt(columns // 2)
    if not rows * ports or columns != 1 + 2 * ports**2:
        raise ValueError(
            f"the header gives {rows} rows of {columns} columns, "
            "where a two-port sweep has 9 columns"
        )
    require_count(len(content), 8 + 8 * rows * columns, "bytes")
    table = np.frombuffer(content, [("f", "<f8"), ("s", "<c16", (ports, ports))], offset=8)
    matrix = table["s"].mT if ports == 2 else table["s"]
    return _from_matrix(table["f"] * unit_hz(reading, "ghz"), matrix)


# Touchstone, versions 1 and 2

# The units, parameters and forms, each with its default first.
_OPTIONS = (("ghz", "hz", "khz", "mhz"), ("s", "y", "z", "g", "h"), ("ma", "ri", "db"))
_NOISE_VALUES = 5  # on each line of the noise data that may follow a two-port's


def parse_touchstone(text: str, suffix: str, reading: Reading) -> Traces:
    """The file is checked, and put in the one spelling that scikit-rf reads correctly."""
    # Not skrf.Network, which first tries to unpickle a file.
    from skrf.io.touchstone import Touchstone

    lines = split_lines(text, comment="!")
    unit, parameter, form, resistance = _options([one.text for one in lines if one.key[0] == "#"])
    keywords, data = _keywords([line for line in lines if line.key[0] != "#"])
    ports = _count(keywords.get("number of ports") or re.findall(r"\d+", suffix))
    layout, *_ = keywords.get("matrix format") or ["full"]
    if layout not in ("full", "lower", "upper"):
        raise ValueError(f"[Matrix Format] must be Full, Lower or Upper, not {layout[:20]!r}")
    width = 1 + ports * (2 * ports if layout == "full" else ports + 1)
    rows = _rows(data, width, noisy=ports == 2 and not keywords)
    if (stated := keywords.get("number of frequencies")) is not None:
        require_count(len(rows), _count(stated, "Frequencies"), "frequencies")
    # A triangle is symmetric, so its order is moot, but scikit-rf 2.3 leaves half of it unset under
    # 21_12.
    by_rows = layout != "full" or "12_21" in keywords.get("two-port data order", ())
    # Version 1 holds Y, Z, G and H normalised, which is what a reference of 1 ohm means. scikit-rf
    # 2.3 scales all as Z.
    reference = keywords.get("reference") or [resistance if keywords else "1"] * ports
    if len(reference) != ports:
        raise ValueError(f"[Reference] has {len(reference)} values for {ports} ports")
    head = (
        f"[Version] 2.0\n# {reading.frequency_unit or unit} {parameter} {form} r 50\n"
        f"[Number of Ports] {ports}\n[Two-Port Data Order] {'12_21' if by_rows else '21_12'}\n"
        f"[Reference] {' '.join(reference)}\n[Matrix Format] {layout}\n[Network Data]\n"
    )
    stream = io.StringIO(head + "\n".join(map(" ".join, rows)))
    stream.name = "sweep.ts"
    with decoding("Touchstone"):
        frequency_hz, matrix = Touchstone(stream).get_sparameter_arrays()
    remarks = []
    if parameter != "s":
        remarks.append(f"the {parameter.upper()} parameters were converted to S parameters")
    if modes := " ".join(keywords.get("mixed-mode order", ())).upper():
        remarks.append(
            f"the ports are mixed-mode ones, and count in the file's order: {modes[:80]}"
        )
    return _from_matrix(frequency_hz, matrix, *remarks)


def _options(marked: list[str]) -> list[str]:
    """The unit, parameter, form and resistance of the first option line among those with a #.

    They may be in any order, or left out.
    """
    # A bare # may be a blank remark.
    for text in sorted(marked, key=lambda text: not re.search("[a-z]", text)):
        words = re.sub(
            r"^#|\br\b|\br?[\d.]+(e[-+]?\d+)?|\bohms?\b|[(+)]|\bj[\d.]*", " ", text
        ).split()
        options = [next(filter(words.__contains__, choices), choices[0]) for choices in _OPTIONS]
        if len(words) == len(set(words) & set(options)):
            resistance = re.search(r"\d+(\.\d+)?(e[-+]?\d+)?", text)
            return [*options, resistance[0] if resistance else "50"]
    found = f", only {marked[0][:41]!r}" if marked else ""
    raise ValueError(f"there is no option line such as '# GHz S RI R 50' to give the units{found}")


def _keywords(lines: list[Line]) -> tuple[dict[str, list[str]], list[Line]]:
    """The words after each keyword of version 2, and the lines of network data."""
    keywords: dict[str, list[str]] = {}
    data = []
    name, informing = "network data", False
    for line in lines:
        if line.key[0] == "[" and (found := re.fullmatch(r"\[ ?(.*?) ?\](.*)", line.text)):
            word = found[1].replace("_", " ")
            if not informing:
                name, keywords[word] = word, found[2].split()
            informing = word == "begin information" or (informing and word != "end information")
        elif name == "network data" or (not informing and _is_complete(name, keywords)):
            data.append(line)
        else:
            keywords[name] += line.words
    return keywords, data


def _is_complete(name: str, keywords: dict[str, list[str]]) -> bool:
    """Whether data follow this keyword, in a file whose writer left out [Network Data]."""
    if "network data" in keywords or name in ("noise data", "end", "mixed-mode order"):
        return False
    needed = _count(keywords.get("number of ports", [])) if name == "reference" else 1
    return len(keywords[name]) >= needed


def _count(words: list[str], what: str = "Ports") -> int:
    if not (words and re.fullmatch("0*[1-9][0-9]*", words[0])):
        raise ValueError(f"[Number of {what}] is missing, or is not a whole number")
    return int(words[0][:12])


def _rows(data: list[Line], width: int, noisy: bool) -> list[list[str]]:
    """Each frequency's values. They start on a line of their own, and may run over several."""
    if not data:
        raise ValueError("the file holds no data")
    last_other = max((line.number for line in data if len(line.words) != _NOISE_VALUES), default=0)
    rows: list[list[str]] = [[]]
    for line in data:
        if len(rows[-1]) == width:
            # Noise data start at a frequency that does not rise, which tells them from a cut row.
            last_lines = noisy and line.number > last_other
            if last_lines and line.value(line.key) <= line.value(rows[-1][0]):
                break
            rows.append([])
        rows[-1] += line.words
        if len(rows[-1]) > width:
            raise ValueError(
                f"the file is truncated or damaged near line {line.number}: "
                f"a tone has {width} values"
            )
    require_count(len(rows[-1]), width, "values", f"tone {len(rows)}")
    return rows


# CITIfile


def parse_citi(text: str, reading: Reading) -> Traces:
    """The data's names, the frequencies as a list or as segments, and then a block for each name.

    Only the first package is read: later ones hold an analyser's memory traces or its error terms.
    scikit-rf's reader knows neither segments nor a part of the matrix, which analysers write.
    """
    lines, remarks = split_lines(text, comment="[!#]"), []
    starts = [index for index, line in enumerate(lines) if line.key == "citifile"]
    if len(starts) > 1:
        lines = lines[: starts[1]]
        remarks.append(f"the first of its {len(starts)} packages was read")
    variables = "\n".join(line.text for line in lines if line.key == "var")
    if not (points := re.fullmatch(r"var freq\S* \S+ (\S+).*", variables)):
        raise ValueError(
            "a CITI sweep needs one line such as 'VAR FREQ MAG 201', and no other variable"
        )
    declared = [line.words for line in lines if line.key == "data" and len(line.words) > 2]
    blocks = _blocks(lines, "")
    require_count(len(blocks), len(declared), "blocks of data")
    frequency = _citi_frequencies(lines, max(map(len, blocks), default=0))
    names, values = [], []
    for (_, *label, form), block in zip(declared, blocks, strict=True):
        if len(block) != len(frequency) or str(len(block)) != points[1]:
            raise ValueError(
                f"the file is truncated or damaged: it has {len(frequency)} frequencies and "
                f"{len(block)} values for its {points[1][:12]} points"
            )
        ports = re.fullmatch(r"s\[(\d+)[ .](\d+)\]|s(\d)(\d)", " ".join(label))
        if form in ("ri", "ma", "magangle", "db", "dbangle") and (ports or len(declared) == 1):
            names.append(_parameter(*map(int, filter(None, ports.groups()))) if ports else "")
            values.append(_from_pairs(numbers(block, 2), form[:2]))
    if not names:
        raise ValueError("there are no S parameters as RI, MAGANGLE or DBANGLE")
    return Traces(frequency * unit_hz(reading), np.array(values), names, remarks)


def _blocks(lines: list[Line], prefix: str) -> list[list[Line]]:
    """The lines between each BEGIN and its END, both with this prefix."""
    marks = f"{prefix}begin", f"{prefix}end"
    parts = sections(lines, lambda line: line.key in marks)
    return [body for (first, body), (last, _) in pairwise(parts) if (first.key, last.key) == marks]


def _citi_frequencies(lines: list[Line], most: int) -> np.ndarray:
    if listed := _blocks(lines, "var_list_"):
        return numbers(listed[0], 1).ravel()
    block, *_ = _blocks(lines, "seg_list_") or [[]]
    segments = [line.values(3, start=1) for line in block]
    counts = [count for _, _, count in segments]
    if min(counts, default=0) < 1 or sum(counts) > most:
        raise ValueError(
            "the file is truncated or damaged: no VAR_LIST or SEG_LIST gives the data's frequencies"
        )
    return np.hstack([np.linspace(first, last, int(count)) for first, last, count in segments])


# A table: the CSV of Anritsu, Keysight or Rohde & Schwarz, of a solver, or of a script

_FREQUENCY = r"freq(uency|uencies|s)?\d?|stimulus|f"
_NUMBERED = r"(freq|logmag|linmag|phase|real|imag)(\d+)(_.*|)"  # Anritsu's PHASE2.DEG
# A ZVA's reTrc1_S21.
_JOINED = r"(?i)^\s*(re|im|db|mag|ang)(?=trc|mem|.*_s\d\d\s*$)(?!al|ag|le|nitude)"
_RECEIVER = r"[A-Z][\w/]*,\d+"  # a PNA's B,1 or B/R1,1


def parse_csv(text: str, reading: Reading) -> Traces:
    text, remarks = _first_channel(text)
    table = parse_table(text, "freq|stimulus|f$|f_?[kmg]?hz", header_optional=True)
    if not table.rows:
        raise ValueError("the file holds no data")
    table = replace(table, header=[re.sub(_JOINED, r"\1:", cell) for cell in table.header])
    table = _with_trace_names(table, text)
    units = {unit: unit_hz(reading, unit) for unit in HERTZ} | {"": unit_hz(reading)}
    found = table.find(_FREQUENCY, units) if table.header else (0, units)
    if not found:
        raise ValueError(f"there is no column frequency_hz among {table.listed}")
    frequency_hz = table.numbers(*found)
    # An ENA does not name its display format.
    if not table.header or table.names[1:3] == ["formatted_data"] * 2:
        values, meaning = _unnamed(table)
        remarks.append(
            f"the columns are not named, and were taken by their ranges as frequency, {meaning}"
        )
        return Traces(frequency_hz, values[None], [""], remarks)
    quantities = Quantities(table, found[:1])
    traces = [(name, quantities.complex(expression)) for name, expression in _traces(quantities)]
    names = [name for name, values in traces if values is not None]
    if not names:
        raise ValueError(
            "a sweep needs real and imaginary parts, or a magnitude and a phase, "
            f"but the columns are {table.listed}"
        )
    values = np.array([values for _, values in traces if values is not None])
    return Traces(frequency_hz, values, names, remarks + quantities.remarks)


def _first_channel(text: str) -> tuple[str, list[str]]:
    """Keysight puts each channel between the lines BEGIN and END."""
    text, count = re.subn(r'(?im)^[ \t"]*BEGIN\b.*$', "", text)
    first, *others = re.split(r'(?im)^[ \t"]*END\b', text)
    if count and not others:
        raise ValueError("the file is truncated: it has a line BEGIN, and no line END")
    return first, [f"the first of its {count} channels was read"] * (count > 1)


def _with_trace_names(table: Table, text: str) -> Table:
    """Anritsu numbers its traces, gives each its frequencies, and names them in a comment."""
    matches = (re.fullmatch(_NUMBERED, name) for name in table.names)
    numbered = {index: found for index, found in enumerate(matches) if found}
    tones = [index for index, found in numbered.items() if found[1] == "freq"]
    if not 0 < len(tones) < len(numbered):
        return table
    if len(tones) > 1 and np.ptp(list(map(table.numbers, tones)), axis=0).any():
        raise ValueError("the traces have different frequencies: export one of them")
    comment = re.search(r"(?im)^\W*parameter\s*:(.*)", text)
    listed = re.findall(r"\w[\w/]*", comment[1]) if comment else []
    traces = sorted({found[2] for found in numbered.values()}, key=int)
    if listed and len(listed) != len(traces):
        raise ValueError(
            f"the line PARAMETER names {len(listed)} traces, but the columns hold {len(traces)}"
        )
    header = list(table.header)
    del numbered[tones[0]]
    for index, found in numbered.items():
        part, trace, unit = found.groups()
        name = listed[traces.index(trace)] if listed else f"trc{trace}"
        header[index] = "" if index in tones else f"{name} {part}{unit}"
    return replace(table, header=header)


def _traces(quantities: Quantities) -> list[tuple[str, str]]:
    """Each trace's name, and an expression for its columns. Memory traces are left out."""
    found, receivers = set(), {}
    for column in quantities.columns("(?!mem).*"):
        cell = re.sub(r'[\s"]', "", quantities.table.header[column.at]).upper()
        if column.part:
            found.add(column.quantity)
            if shown := re.match(_RECEIVER, cell):
                receivers[column.quantity] = shown[0]
    paired = sorted(filter(quantities.is_paired, found))
    traces = []
    for ports in sorted(set(re.findall(r"s\d\d(?!\d)", " ".join(found)))):
        # A magnitude and a phase may come from two of the analyser's traces: Trc1_S21 and Trc2_S21.
        expression = rf"(?!mem).*{ports}(?!\d).*"
        own = (name for name in paired if re.fullmatch(expression, name))
        traces.append((ports.upper(), next(own, expression)))
    if traces:
        return traces + [(shown, name) for name, shown in receivers.items() if name in paired]
    # A lone trace of no known kind answers to any name.
    traces = [(receivers.get(name, name.upper() * (len(paired) > 1)), name) for name in paired]
    return traces or [("", ".*")]


def _unnamed(table: Table) -> tuple[np.ndarray, str]:
    """The trace in the second and third column, and what these were taken for.

    Real and imaginary parts both swing about zero, and alike. A channel's phase goes round the
    circle, and its magnitude stays under 1.
    """
    if sum(map(bool, table.rows[0])) == 3:
        pairs = np.column_stack([table.numbers(1), table.numbers(2)])
        first, second = pairs.T
        swinging = pairs.min(axis=0).max() < 0 < pairs.max(axis=0).min()
        if swinging and 0.25 < first.std() / second.std() < 4:
            return _from_pairs(pairs, "ri"), "real and imaginary parts"
        if 180 < np.ptp(second) <= 360:
            if first.max() < 0:
                return _from_pairs(pairs, "db"), "dB and degrees"
            if 0 <= first.min() <= first.max() <= 1:
                return _from_pairs(pairs, "ma"), "magnitude and degrees"
    raise ValueError(
        "the columns need a header, "
        "such as frequency_hz,real,imag or frequency_ghz,gain_db,phase_deg"
    )
