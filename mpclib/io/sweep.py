"""One sweep of a network analyser: a Touchstone file, or SAMURAI's binary form of one."""

from __future__ import annotations

import io
import re
import struct
from pathlib import Path

import numpy as np

from mpclib.io.files import File, blaming, decoding, read_bytes, read_text
from mpclib.io.reading import HERTZ, Reading

SWEEP_SUFFIX = re.compile(r"\.(s[1-9]\d?p(_binary)?|ts)", re.IGNORECASE)
_OPTIONS = (tuple(HERTZ), ("s", "y", "z", "g", "h"), ("ri", "ma", "db"))


def read_sweep(file: File, reading: Reading) -> tuple[np.ndarray, np.ndarray]:
    """The ascending frequencies in Hz, and the chosen S-parameter at each."""
    with blaming(file), np.errstate(all="ignore"):
        suffix, unit = Path(file).suffix.lower(), (reading.frequency_unit or "").lower()
        if not SWEEP_SUFFIX.fullmatch(suffix):
            raise ValueError("a sweep must be a Touchstone file (.s1p, .s2p, ..., .ts) or .s2p_binary")
        if suffix.endswith("_binary"):
            frequency_hz, matrix = _binary(read_bytes(file, reading.max_gb), unit)
        else:
            frequency_hz, matrix = _touchstone(read_text(file, reading.max_gb), suffix, unit)
        ports = matrix.shape[1]
        name = (reading.s_parameter or ("S21" if ports > 1 else "S11")).upper()
        if max(row := int(name[1]), column := int(name[2])) > ports:
            raise ValueError(f"a {ports}-port file has no {name}")
        sweep = matrix[:, row - 1, column - 1]
        if not (finite := np.isfinite(sweep) & np.isfinite(frequency_hz)).all():
            raise ValueError(f"{name} or its frequency is NaN or infinite at tone {finite.argmin() + 1}")
        if frequency_hz.min() <= 0:
            raise ValueError("the frequencies must be above zero")
        order = np.argsort(frequency_hz)
        return frequency_hz[order], sweep[order]


def _binary(content: bytes, unit: str) -> tuple[np.ndarray, np.ndarray]:
    """Two uint32, rows and columns; then float64 rows of GHz and the real and imaginary parts of S11, S21, S12, S22."""
    rows, columns = struct.unpack("<II", content[:8].ljust(8, b"\0"))
    if not rows or columns not in (3, 9):
        raise ValueError(f"the header gives {rows} rows of {columns} columns, where a two-port sweep has 9 columns")
    if len(content) != (expected := 8 + 8 * rows * columns):
        raise ValueError(f"the file is truncated or damaged: it has {len(content)} bytes, and its header {expected}")
    values = np.frombuffer(content, "<f8", offset=8).reshape(rows, columns)
    ports = 2 if columns == 9 else 1
    return values[:, 0] * HERTZ[unit or "ghz"], (values[:, 1::2] + 1j * values[:, 2::2]).reshape(
        rows, ports, ports
    ).swapaxes(1, 2)


def _touchstone(text: str, suffix: str, unit: str) -> tuple[np.ndarray, np.ndarray]:
    # Not skrf.Network, which first tries to unpickle a file.
    from skrf.io.touchstone import Touchstone

    stream = io.StringIO("\n".join(_tidy(text, suffix, unit)))
    stream.name = f"sweep{suffix}"
    with decoding("Touchstone"):
        parsed = Touchstone(stream)
        frequency_hz, matrix = parsed.get_sparameter_arrays()
    if not len(frequency_hz):
        raise ValueError("the file holds no data")
    if parsed.frequency_nb not in (None, len(frequency_hz)):
        raise ValueError(f"the file is truncated: it has {len(frequency_hz)} of its {parsed.frequency_nb} frequencies")
    return frequency_hz, matrix


def _tidy(text: str, suffix: str, unit: str) -> list[str]:
    """The lines without comments, in the one spelling and order that scikit-rf reads correctly."""
    lines = [bare for line in text.replace("\u2212", "-").split("\n") if (bare := line.partition("!")[0].strip())]
    option = next(filter(None, (_option_line(line, unit) for line in lines if line.startswith("#"))), None)
    if option is None:
        found = next((f", only {line[:40]!r}" for line in lines if line.startswith("#")), "")
        raise ValueError(f"there is no option line such as '# GHz S RI R 50' to give the units{found}")
    data = [line for line in lines if not line.startswith("#")]
    if any(line.startswith("[") for line in data):  # version 2 states its layout
        return [data[0], option, *data[1:]]
    if any("," in line for line in data):  # an instrument's locale, or a separator
        mark = " " if any("." in line for line in data) else "."
        data = [line.replace(",", mark) for line in data]
    if expected := {".s1p": 3, ".s2p": 9}.get(suffix):
        counts = [len(line.split()) for line in data]
        if set(counts) == {expected}:
            with decoding("Touchstone"):  # in a two-port file, a falling frequency would start the noise data
                data.sort(key=lambda line: float(line.split(None, 1)[0]))
        elif counts and counts[0] == expected and (odd := set(counts) - {expected, 5 if expected == 9 else 3}):
            row = min(counts.index(count) for count in odd)
            raise ValueError(f"the file is truncated or damaged: tone {row + 1} has {counts[row]} of {expected} values")
    return [option, *data]


def _option_line(line: str, unit: str) -> str | None:
    """With all its fields in the usual order, or None if it is a remark. The format allows any order and defaults."""
    words = re.sub(r"\br(\s*[-+\d.,]+(e[-+]?\d+)?)+", " ", line[1:].lower()).split()
    given = [[word for word in words if word in choices] for choices in _OPTIONS]
    if sum(map(len, given)) < len(words) or any(len(field) > 1 for field in given):
        return None
    resistance = re.search(r"\br\s*(\d+(\.\d+)?(e[-+]?\d+)?)", line.lower())
    fields = [field[0] if field else default for field, default in zip(given, ("ghz", "s", "ma"), strict=True)]
    return f"# {unit or fields[0]} {fields[1]} {fields[2]} r {resistance[1] if resistance else 50}"
