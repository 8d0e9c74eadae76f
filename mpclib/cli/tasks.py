"""A campaign's measurements, each with the name of its table and with its earlier records."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from mpclib.cli import moves, records
from mpclib.cli.moves import absolute
from mpclib.cli.outputs import in_the_way
from mpclib.cli.overview import SUMMARY
from mpclib.cli.records import Method, Record
from mpclib.io.arrays import ARRAY_SUFFIXES
from mpclib.io.files import InputError, blaming
from mpclib.io.measurement import METAFILE
from mpclib.io.scan.folder import natural_key, sweep_files


@dataclass(frozen=True, eq=False)
class Task:
    """`label` is the user's name for `source`, which is absolute for a worker's sake.

    `key` and `stamp` are those that its record should have. `earlier` has this measurement's
    records, one for each format of table, and `other` another's of the same name.
    """

    label: str
    source: Path
    table: Path
    key: str
    stamp: str
    earlier: list[Record]
    other: Record | None

    def picture(self, plot: str) -> Path:
        return self.table.with_suffix(f".{plot}")

    def outputs(self, plot: str | None) -> list[Path]:
        return [self.table, self.picture(plot)] if plot else [self.table]

    def owns(self, file: Path) -> bool:
        return any(record.wrote(file) for record in self.earlier)

    def require_own(self, plot: str | None) -> None:
        if other := self.other:
            for file in filter(other.wrote, [self.table, *map(self.picture, other.pictures)]):
                raise in_the_way(f"{self.label}: {file} holds the paths of {other.source}")
        for file in self.outputs(plot):
            if os.path.lexists(file) and not self.owns(file):
                cause = f"no campaign wrote this file, as it is now, for {self.label}"
                raise in_the_way(f"{file}: {cause}")


def plan(
    given: list[str], shared: list[Path], method: Method, folder: Path, suffix: str
) -> list[Task]:
    """`shared` has the files that the method names, and `suffix` is that of the tables."""
    labels = {absolute(file): str(file) for file in measurements_in(given, folder, shared)}
    known = records.read_records(folder)
    key = records.settings_digest([method, *map(records.content_of, shared)])
    earlier = moves.records_of(labels, folder, known.values(), moves.old_settings(method, shared))
    tasks = []
    for source, name in _names(earlier, suffix).items():
        table = folder / f"{name}.{suffix}"
        stamp = records.settings_digest(records.stamps(source))
        own = [record for record in earlier[source] if record.stem == name]
        other = None if known.get(table.name) in own else known.get(table.name)
        tasks.append(Task(labels[source], source, table, key, stamp, own, other))
    return tasks


def measurements_in(
    given: list[str], out_dir: Path, shared: Iterable[str | Path]
) -> Iterator[Path]:
    """A folder that is no scan stands for the measurements in it."""
    skipped = set(map(absolute, [out_dir, *shared]))

    def is_scan(folder: Path) -> bool:
        sweeps = map(absolute, sweep_files(folder))
        return (folder / METAFILE).exists() or not skipped.issuperset(sweeps)

    def is_measurement(file: Path) -> bool:
        if file.name.startswith(".") or absolute(file) in skipped:
            return False
        return is_scan(file) if file.is_dir() else file.suffix.lower() in ARRAY_SUFFIXES

    for source in map(Path, given):
        inside = []
        with blaming(source):
            if source.is_dir() and not is_scan(source):
                inside = sorted(filter(is_measurement, source.iterdir()))
        yield from sorted(inside, key=natural_key) or [source]


def _names(earlier: dict[Path, list[Record]], suffix: str) -> dict[Path, str]:
    """Each measurement's name, with as many of its folders in front as make all differ.

    One that has a table keeps that name, whichever others are estimated with it.
    """
    stems = Counter((source.parent, source.stem) for source in earlier)
    choices = {}
    for source, own in earlier.items():
        if own:
            choices[source] = [max(own, key=lambda record: record.name.endswith(suffix)).stem]
        else:
            choices[source] = _ever_longer_names(source, stems[source.parent, source.stem] > 1)
    while True:
        names = {source: options[0] for source, options in choices.items()}
        uses = Counter(map(str.lower, [Path(SUMMARY).stem, *names.values()]))
        clashing = [source for source, name in names.items() if uses[name.lower()] > 1]
        if not clashing:
            return names
        longer = {source: choices[source][1:] for source in clashing if choices[source][1:]}
        if not longer:
            raise InputError(f"{clashing[0]}: its table would have the same name as another's")
        choices |= longer


def _ever_longer_names(source: Path, has_twin: bool) -> list[str]:
    """A twin differs in its suffix alone, so that joins the name."""
    owner = moves.owner(source)
    parts = [*owner.parts[1:-1], owner.name if owner.is_dir() else owner.stem]
    if has_twin and not source.is_dir():
        parts[-1] += f"_{source.suffix[1:]}"
    return [records.shortened("_".join(parts[first:])) for first in reversed(range(len(parts)))]
