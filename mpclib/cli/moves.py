"""Which records are a measurement's own, even after it or the output folder was moved."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import is_dataclass, replace
from pathlib import Path
from typing import Any

from mpclib.cli.records import Method, Record, content_of, digest, settings_digest, stamps
from mpclib.io.measurement import METAFILE

# The fields of `Method`, `Reading` and `Options` that releases 0.1 and 0.2 had.
_FIRST_FIELDS = """reading pattern algorithm options start plot model dmc noise_power beamspace_db
    paths_per_round peak_threshold_db regions local_grid min_snr_db local_noise
    detection_threshold_db min_separation fov_check max_relative_variance max_paths nmse_tolerance
    max_rejections rotations frequency_unit position_unit conjugate max_gb variable axes spacing_mm
    band_ghz positions s_parameter sub_band_ghz sub_array calibration cable_delay_ns"""
_SECOND_FIELDS = f"""{_FIRST_FIELDS} tx_pattern pattern_settings instrument calibrate drop_bad_tones
    fft_order position_axes both_polarisations"""


def records_of(
    sources: Iterable[Path], folder: Path, records: Iterable[Record], old: list[str]
) -> dict[Path, list[Record]]:
    """Each measurement's records: those of its place, or else of the place it was moved from.

    `old` comes from `old_settings`.
    """
    by_place = defaultdict(list)
    for record in records:
        by_place[_place(Path(record.source))].append(record)
    found = {source: by_place.pop(_place(source), []) for source in sources}
    namesakes = defaultdict[str, list[Record]](list)
    for place, left in by_place.items():
        namesakes[place.name] += left
    for source, own in found.items():
        left = namesakes[_place(source).name]
        if left and not own and os.path.exists(source):
            origin = _origin(source, folder, left, old)
            own += [record for record in left if record.source == origin]
            left[:] = [record for record in left if record.source != origin]
    return found


def _origin(source: Path, folder: Path, namesakes: list[Record], old: list[str]) -> str | None:
    """The one earlier place, if any, that this measurement came from."""
    content, stamp = content_of(source), stamps(source)
    old_keys = [digest(f"({settings}, {stamp!r})".encode()) for settings in old]
    for record in sorted(namesakes, key=lambda record: not _moved_along(record, source, folder)):
        along = _moved_along(record, source, folder)
        stamped = record.stamp == settings_digest(stamp) or record.key in old_keys
        if os.path.exists(record.source):  # a copy
            original = record.content or content_of(Path(record.source))
            same = (along or stamped) and content == original
        else:
            same = along or (content == record.content if record.version else stamped)
        if same:
            return record.source
    return None


def _moved_along(record: Record, source: Path, folder: Path) -> bool:
    """Whether the measurement and the output folder were moved as one."""
    if record.version:
        return record.route == route(folder, source)
    # An old record has no route. What is left of the two paths without their common end is the
    # folder that moved.
    old, new = owner(Path(record.source)), owner(source)
    while old.name and old.name == new.name:
        old, new = old.parent, new.parent
    stayed = new.name and old.is_relative_to(new)
    return absolute(folder).is_relative_to(new) and not stayed


def route(folder: Path, source: Path) -> str:
    try:
        return Path(os.path.relpath(_place(source), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return _place(source).as_posix()


def _place(source: Path) -> Path:
    """The last name is not resolved: a link is a measurement of its own, with its own table."""
    return Path(os.path.realpath(owner(source).parent), owner(source).name)


def owner(source: Path) -> Path:
    """A scan is known by its folder, also where its metafile is named."""
    return source.parent if source.name.lower() == METAFILE else source


def absolute(file: str | Path) -> Path:
    """Unlike `Path.absolute` it removes "..", and unlike `Path.resolve` it keeps links."""
    return Path(os.path.abspath(file))


def old_settings(method: Method, shared: list[Path]) -> list[str]:
    """As releases 0.1 and 0.2 put them into a key, beside the measurement's stamps.

    That key is all that tells their measurements apart.
    """
    reading = replace(method.reading, positions=None, calibration=None)
    method = replace(method, reading=reading, start=None, instrument=None)
    # Where today's default is "auto", they had another.
    first = _old_repr(method, _FIRST_FIELDS).replace("model='auto'", "model='wideband'")
    second = _old_repr(method, _SECOND_FIELDS)
    stamp = list(map(stamps, shared))
    texts = f"('0.1.0', {first}, {stamp!r})", f"('0.2.0', {second}, {stamp!r})"
    return [text.replace("dmc='auto'", "dmc='delay'") for text in texts]


def _old_repr(value: Any, names: str) -> str:
    if not is_dataclass(value):
        return repr(value)
    known = [name for name in vars(value) if name in names.split()]
    listed = ", ".join(f"{name}={_old_repr(getattr(value, name), names)}" for name in known)
    kind = "Job" if isinstance(value, Method) else type(value).__name__
    return f"{kind}({listed})"
