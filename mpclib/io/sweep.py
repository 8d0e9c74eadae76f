"""One sweep of a network analyser: the `Traces` in its file, and the channel among them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from os.path import isfile  # unlike Path.is_file, it allows a path that is too long or closed
from pathlib import Path, PureWindowsPath
from xml.etree import ElementTree

import numpy as np

from mpclib.io.analysers import Traces, parse_binary, parse_citi, parse_csv, parse_touchstone
from mpclib.io.files import File, decoding, note, parsing, read_bytes, suffix
from mpclib.io.formats import identify
from mpclib.io.reading import Reading
from mpclib.io.text import read_text


def read_sweep(file: File, reading: Reading) -> Traces:
    """The S-parameters that `reading` selects, over ascending frequencies."""
    with parsing(file):
        return selected(read_traces(file, reading), reading.parameters)


def read_traces(file: File, reading: Reading) -> Traces:
    with parsing(file):
        found = identify(file, "sweep")
        limit_gb = found.limit(reading.max_gb)
        match found.name:
            case "NIST .meas":
                return read_traces(nominal_sweep(file, limit_gb), reading)
            case "NIST binary":
                return parse_binary(read_bytes(file, limit_gb), reading)
            case "Touchstone":
                return parse_touchstone(read_text(file, limit_gb), suffix(file), reading)
            case "CITI":
                return parse_citi(read_text(file, limit_gb), reading)
        return parse_csv(read_text(file, limit_gb), reading)


def selected(traces: Traces, names: Sequence[str]) -> Traces:
    """These traces or, without `names`, the channel."""
    frequency_hz, values, held, remarks = traces
    if not values.size:
        raise ValueError("the file holds no data")
    if held == [""] and len(names) == 1:
        held = names
    names = names or _channel(held)
    for name in names:
        if name not in held:
            raise ValueError(f"the file has no {name}, only {', '.join(held)[:100] or 'one trace'}")
        if held.count(name) > 1:
            raise ValueError(
                f"the file holds {name or 'the trace'} more than once: export one trace of it"
            )
    values = values[list(map(held.index, names))]
    if not (finite := np.isfinite([frequency_hz, *values]).all(axis=0)).all():
        raise ValueError(
            f"{', '.join(names) or 'the trace'} or its frequency is not finite at tone "
            f"{finite.argmin() + 1}"
        )
    if frequency_hz.min() < 0:
        raise ValueError("the frequencies must not be negative")
    order = np.argsort(frequency_hz)
    return Traces(frequency_hz[order], values[:, order], names, remarks)


def _channel(held: Sequence[str]) -> Sequence[str]:
    """S21, or else the only trace, or the only one between two ports."""
    scattering = [name for name in held if re.fullmatch(r"S[\d_]+", name)]
    between = [name for name in scattering if not re.fullmatch(r"S(\d+)_?\1", name)]
    for names in (["S21"] * ("S21" in held), scattering or held, between):
        if len(names) == 1:
            return names
    raise ValueError(f"there is no S21, so --s-parameter must choose among {', '.join(held)[:100]}")


def nominal_sweep(file: File, max_gb: float) -> Path:
    """The file of the nominal result that one of NIST's .meas files names; any other is its own."""
    if suffix(file) != ".meas":
        return Path(file)
    content = read_bytes(file, max_gb)
    with decoding(".meas"):
        items = ElementTree.fromstring(content).findall(".//MeasSParams/*/*")
    if len(items) < 2 or not (name := items[1].get("Text", "").strip()):
        raise ValueError("this .meas file names no nominal result")
    (nominal,) = locate(Path(file), ".", [name])
    if identify(nominal, "sweep").name not in ("Touchstone", "NIST binary"):
        raise ValueError(f"its nominal result {nominal.name} holds no S parameters")
    return nominal


def locate(index: Path, working_directory: str, names: list[str]) -> list[Path]:
    """The files that `index` lists: in its working directory or, if that is elsewhere, near it."""
    here = index.parent
    folder = here / working_directory.replace("\\", "/")
    files = stated = [folder / name.replace("\\", "/") for name in names]
    tails = [PureWindowsPath(working_directory, name).parts[1:] or [name] for name in names]
    for depth in range(len(tails[0]), 0, -1):
        if isfile(files[0]) or isfile(files[-1]):
            break
        files = [here.joinpath(*tail[-depth:]) for tail in tails]
    if missing := [name for name, file in zip(names, files, strict=True) if not isfile(file)]:
        raise ValueError(
            f"{len(missing)} of the {len(names)} files that it lists, such as {missing[0][-80:]}, "
            "are neither where it says nor beside it"
        )
    first = files[0]
    if files is stated and isfile(copy := here / first.name) and not copy.samefile(first):
        note(
            index,
            f"the sweeps were read from {first.parent}, as it says, and not from those beside it",
        )
    return files
