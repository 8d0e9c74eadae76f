"""What a campaign wrote, and from what.

It may replace only its own files, and only for the same measurement.
"""

from __future__ import annotations

import hashlib
import json
import os
from contextlib import suppress
from dataclasses import MISSING, asdict, dataclass, field, fields, is_dataclass
from pathlib import Path
from typing import Any

from mpclib.estimators.options import Options
from mpclib.io.files import FORMAT_VERSION, write_text
from mpclib.io.reading import Reading
from mpclib.io.sources import files_behind

RECORDS = ".mpclib"
_NAME_BYTES = 255 - len(".json")  # most file systems allow 255


@dataclass(frozen=True)
class Method:
    """What decides a table. Stored keys depend on these fields' names and order.

    It names files without their folders, so that moving a whole project redoes nothing.
    """

    reading: Reading
    pattern: str
    algorithm: str
    options: Options
    start: str | None
    plot: None
    tx_pattern: str = "isotropic"
    pattern_settings: tuple[dict[str, Any], ...] = ({}, {})
    instrument: str | None = None


@dataclass(frozen=True)
class Record:
    """One table's origin. Releases 0.1 and 0.2 wrote only the fields without a default."""

    source: str
    key: str  # the digest of the `Method` and of the files that it names
    plot: str | None
    row: dict[str, Any]  # of summary.csv
    table: str  # the table's digest
    version: str = ""
    route: str = ""  # from the output folder to the measurement
    stamp: str = ""  # see `stamps`
    content: str = ""  # see `content_of`
    pictures: dict[str, str] = field(default_factory=dict)  # digests by format
    # Digests of what a killed run may have left in place.
    replaced: list[str] = field(default_factory=list)
    # What `mpclib model` needs beside the table: the dense multipath, and the sounder's scales.
    channel: dict[str, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return str(self.row["table"])

    @property
    def stem(self) -> str:
        return Path(self.name).stem

    def wrote(self, file: Path) -> bool:
        return file_digest(file) in (self.table, *self.pictures.values(), *self.replaced)

    def is_intact(self, folder: Path) -> bool:
        return file_digest(folder / self.name) == self.table


def record_file(table: Path) -> Path:
    return table.parent / RECORDS / f"{shortened(table.name)}.json"


def write_record(table: Path, record: Record) -> None:
    write_text(record_file(table), json.dumps({"format": FORMAT_VERSION} | asdict(record)))


def read_records(folder: Path) -> dict[str, Record]:
    """By the tables' names. A damaged record vouches for nothing."""
    records = {}
    for file in sorted((folder / RECORDS).glob("*.json")):
        with suppress(OSError, ValueError, KeyError, TypeError):
            record = _read_record(file, folder)
            records[record.name] = record
    return records


def _read_record(file: Path, folder: Path) -> Record:
    stored = json.loads(file.read_bytes())
    record = Record(**{one.name: stored[one.name] for one in fields(Record) if one.name in stored})
    table, values = folder / record.name, (record.source, record.pictures, record.replaced)
    sound = all(map(isinstance, values, (str, dict, list)))
    if not sound or stored["format"] != FORMAT_VERSION or record_file(table) != file:
        raise ValueError("not a record of this folder")
    if record.plot and not record.version:
        # An old record names its picture, but holds no digest of it. Only a JPEG does not say what
        # drew it.
        with suppress(OSError):
            picture = table.with_suffix(f".{record.plot}").read_bytes()
            if b"Matplotlib" in picture or record.plot.startswith("jp"):
                record.pictures[record.plot] = digest(picture)
    return record


def stamps(source: Path) -> list[tuple[str, int, int]]:
    """The name, size and time of each file that it is read from: a quick sign of a change."""
    return [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in _files(source)]


def content_of(source: Path) -> str:
    """A digest of all the files that it is read from."""
    return settings_digest(sorted(map(file_digest, _files(source))))


def _files(source: Path) -> list[Path]:
    return sorted(filter(os.path.isfile, set(files_behind(source))))


def settings_digest(settings: Any) -> str:
    return digest(json.dumps(settings, default=_stated, sort_keys=True).encode())


def _stated(value: Any) -> Any:
    """Fields at their defaults are left out, so that a new one changes no digest."""
    if not is_dataclass(value):
        return repr(value)
    stated = {}
    for one in fields(value):
        default = one.default if one.default_factory is MISSING else one.default_factory()
        if (given := getattr(value, one.name)) != default:
            stated[one.name] = given
    return stated


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def file_digest(file: Path) -> str:
    """Empty for what is no readable file."""
    with suppress(OSError):
        if file.is_file():
            with file.open("rb") as stream:
                return hashlib.file_digest(stream, "sha256").hexdigest()
    return ""


def shortened(name: str) -> str:
    """A name that is too long for a file ends in its digest, so that it differs from all others."""
    whole = os.fsencode(name)
    if len(whole) <= _NAME_BYTES:
        return name
    ending = "~" + digest(whole)[:8]
    return whole[: _NAME_BYTES - len(ending)].decode(errors="ignore") + ending
