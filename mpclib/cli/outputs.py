"""What may be written where. It is checked before the work starts."""

from __future__ import annotations

import io
import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from mpclib.io.files import File, InputError, legible
from mpclib.io.sources import files_behind

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLOT_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps")


def require_writable(outputs: Iterable[File | None], inputs: Iterable[File | None]) -> None:
    """No output may be an input, another output, or out of reach."""
    taken = {_identity(file) for name in inputs if name for file in files_behind(name)}
    for name in filter(None, outputs):
        target = Path(name).resolve()
        folder = next(parent for parent in target.parents if parent.exists())
        if _identity(target) in taken:
            raise InputError(f"{name}: writing it would replace an input or another output")
        if target.is_dir() or str(name).endswith(("/", os.sep)):
            raise InputError(f"{name}: this is a folder, where the name of a file is needed")
        if not Path(name).exists() and not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise InputError(f"{name}: it cannot be written in {folder}")
        taken.add(_identity(target))


def _identity(file: Path) -> object:
    """The same for all names of one file, also where the file system ignores their case."""
    try:
        status = file.stat()
    except OSError:
        return os.path.normcase(os.path.realpath(file))
    # Some network drives number no files.
    return status.st_dev, status.st_ino or os.path.realpath(file)


def in_the_way(cause: str) -> InputError:
    """For a file in --out-dir that the command may not replace."""
    return InputError(legible(f"{cause}, so move it or use another --out-dir"))


def require_calibration_name(name: str) -> None:
    if Path(name).suffix.lower() not in (".npz", ".mat", ".h5"):
        raise InputError(f"{name}: the name must end in .npz, .mat or .h5")


def plot_format(name: str, ending: str) -> str:
    if ending.lower() not in PLOT_FORMATS:
        raise InputError(f"{name}: a picture's name must end in one of {', '.join(PLOT_FORMATS)}")
    return ending.lower()


def picture(figure: Figure, form: str) -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, format=form, dpi=150)
    return stream.getvalue()
