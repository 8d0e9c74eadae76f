"""HDF5 files, MATLAB v7.3 among them, with their links, virtual datasets and cell arrays."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from h5py import Dataset

from mpclib.io.files import File
from mpclib.io.variables import Variable, from_cells, refusal


def open_hdf5(file: File) -> Any:
    """By its name, which links are relative to.

    A lock would fail on some network drives, and nothing is written.
    """
    try:
        return h5py.File(file, "r", locking=False)
    except OSError:  # this process has it open already, with a lock
        return h5py.File(file, "r")


def hdf5_variables(root: Any, matlab: bool) -> Iterator[tuple[str, Variable]]:
    for name, item in _walk(root):
        if not isinstance(item, Dataset):
            target = getattr(item, "filename", item.path)
            yield name, refusal(f"{name} is a link to {target}, which is missing")
        elif variable := _variable(item, name, matlab):
            yield name, variable


def linked_files(file: File) -> list[Path]:
    """The other files that hold some of this one's data."""
    files = set()
    with open_hdf5(file) as root:
        for _, item in _walk(root):
            if isinstance(item, Dataset):
                files.add(Path(item.file.filename))
                files.update(path for path, _ in _sources(item))
    return sorted(files - {Path(file)})


def _walk(root: Any) -> Iterator[tuple[str, Any]]:
    """Every dataset, also behind a link, and every link that leads nowhere."""
    groups, seen = [("", root)], {root.id}
    for prefix, group in groups:
        for name in group:
            if name.startswith("#"):  # where MATLAB keeps the contents of cells
                continue
            try:
                item = group[name]
            except (KeyError, OSError, RuntimeError):
                item = group.get(name, getlink=True)
            if isinstance(item, Dataset | h5py.SoftLink | h5py.ExternalLink):
                yield prefix + name, item
            elif isinstance(item, h5py.Group) and item.id not in seen:
                seen.add(item.id)
                groups.append((f"{prefix}{name}/", item))


def _variable(dataset: Any, name: str, matlab: bool) -> Variable | None:
    kind = dataset.attrs.get("MATLAB_class")
    if dataset.shape is None or "MATLAB_empty" in dataset.attrs or kind in (b"char", "char"):
        return None  # stored as numbers, which they are not
    if dataset.is_virtual:
        if fault := _virtual_fault(dataset):
            return refusal(f"{name} is a virtual dataset, and {fault}")
    elif dataset.size and dataset.id.get_space_status() == h5py.h5d.SPACE_STATUS_NOT_ALLOCATED:
        return refusal(f"{name} was created, but never written", dataset.shape)
    variable = Variable(dataset.shape, dataset.dtype, lambda: np.asarray(dataset[()]))
    # MATLAB counts the first axis fastest, so HDF5 shows its arrays with the axes reversed.
    matlab |= kind is not None
    if matlab:
        variable = variable.reversed()
    if h5py.check_ref_dtype(dataset.dtype) is not h5py.Reference or not 0 < dataset.size < 1e6:
        return variable

    def cell(reference: Any) -> Variable | None:
        item = reference and dataset.file[reference]
        plain = isinstance(item, Dataset) and not h5py.check_ref_dtype(item.dtype)
        return _variable(item, name, matlab) if plain else None

    return from_cells(name, variable.load(), cell)


def _virtual_fault(dataset: Any) -> str | None:
    """HDF5 answers with a fill value, usually zero, wherever a source is missing.

    NaN is one that mpclib notices.
    """
    covered = 0
    for file, source in _sources(dataset):
        if not file.is_file():
            return f"its source {source.file_name} is missing"
        with open_hdf5(file) as other:
            if not isinstance(other.get(source.dset_name), Dataset):
                return f"its source {source.file_name} has no dataset {source.dset_name}"
        covered += source.vspace.get_select_npoints()
    if covered >= dataset.size or (dataset.dtype.kind in "fc" and np.isnan(dataset.fillvalue)):
        return None
    return f"its sources give {covered} of its {dataset.size} values"


def _sources(dataset: Any) -> Iterator[tuple[Path, Any]]:
    """Each source of a virtual dataset, after its file: where it says, or else beside it."""
    own = Path(dataset.file.filename)
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        stated = own if source.file_name == "." else own.parent / source.file_name
        yield stated if stated.is_file() else own.parent / stated.name, source
