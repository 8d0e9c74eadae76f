"""Which files stand behind a name, so that a run neither overwrites one nor misses its change."""

from __future__ import annotations

import warnings
from contextlib import suppress
from pathlib import Path

from mpclib.io.arrays import HDF5_SUFFIXES
from mpclib.io.files import MAX_GB, File, InputWarning, suffix
from mpclib.io.measurement import METAFILE
from mpclib.io.scan.folder import sweep_files
from mpclib.io.scan.samurai import listed_sweeps
from mpclib.io.sweep import nominal_sweep


def files_behind(source: File, max_gb: float = MAX_GB) -> list[Path]:
    """The name, a folder's sweeps and metafile, and what a metafile, .meas or HDF5 file points to.

    It raises and notes nothing: what is wrong with a source is for its reader to say.
    """
    files = [file := Path(source)]
    quiet = warnings.catch_warnings(action="ignore", category=InputWarning)
    with suppress(OSError, ValueError, RuntimeError, KeyError), quiet:
        if file.is_dir():
            files += [*sweep_files(file), file := file / METAFILE]
        if suffix(file) == ".json" and file.is_file():
            files += listed_sweeps(file, max_gb)
        files += [nominal_sweep(one, max_gb) for one in files if suffix(one) == ".meas"]
        if suffix(file) in HDF5_SUFFIXES:
            from mpclib.io.hdf5 import linked_files

            files += linked_files(file)
    return files
