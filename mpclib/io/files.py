"""What every format shares: errors and notes that name the file, size limits and whole writes."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import numpy as np

File = str | os.PathLike[str]
MAX_GB = 4.0  # the paper's largest measurement takes 0.012 GB
# A file carries the lowest version that holds it, so that an older mpclib reads what it can and
# refuses the rest.
FORMAT_VERSION, NEWEST_FORMAT = 1, 3
_PARSED: ContextVar[File] = ContextVar("the file of the innermost `parsing`")


class InputError(ValueError):
    """A file cannot be used. The message is one sentence that names the file and the cause."""


class Refusal(ValueError):
    """Why a file or a part of it cannot be used, although it is not damaged."""


class InputWarning(UserWarning):
    """A file was read under an assumption that the user should know of."""


def note(file: File, message: str) -> None:
    warnings.warn(f"{file}: {message}", InputWarning, stacklevel=2)


@contextmanager
def blaming(file: File) -> Iterator[None]:
    """Turns a ValueError or OSError inside into an InputError about this file."""
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{file}: {_one_line(error.strerror or error).lower()}") from error
    except (ValueError, OverflowError) as error:
        raise InputError(f"{file}: {_one_line(error)}") from error


@contextmanager
def parsing(file: File) -> Iterator[None]:
    """Around a reader, whose errors and remarks then name this file.

    NumPy keeps quiet, because the types of `mpclib.model` refuse whatever overflowed.
    """
    outer = _PARSED.set(file)
    try:
        with blaming(file), np.errstate(all="ignore"):
            yield
    finally:
        _PARSED.reset(outer)


def remark(message: str) -> None:
    """A note about the file that is being parsed."""
    note(_PARSED.get(), message)


@contextmanager
def decoding(kind: str) -> Iterator[None]:
    """Around another library's parser, which may answer a damaged file with any exception."""
    try:
        yield
    except (InputError, Refusal, MemoryError):
        raise
    except Exception as error:
        cause = _one_line(error)[:120]
        raise ValueError(f"this {kind} file is truncated or damaged ({cause})") from error


def _one_line(error: object) -> str:
    return " ".join(str(error).split()) or type(error).__name__


def legible(text: str) -> str:
    """With escapes for control characters, and for the bytes of a name that are not UTF-8."""
    text = text.encode(errors="surrogateescape").decode(errors="backslashreplace")
    return "".join(one if one.isprintable() else ascii(one)[1:-1] for one in text)


def require_size(size_bytes: float, max_gb: float, what: str = "the file") -> None:
    if size_bytes > max_gb * 1e9:
        raise Refusal(
            f"{what} takes {size_bytes / 1e9:.3g} GB, "
            f"over the size limit of {max_gb:g} GB (--max-gb)"
        )


def require_count(found: int, stated: float, what: str, owner: str = "it") -> None:
    if found != stated:
        raise ValueError(
            f"the file is truncated or damaged: {owner} has {found} of its {stated:.12g} {what}"
        )


def read_bytes(file: File, max_gb: float = MAX_GB) -> bytes:
    require_size(os.path.getsize(file), max_gb)
    if content := Path(file).read_bytes():
        return content
    raise ValueError("the file is empty")


def suffix(file: File) -> str:
    """In lower case, with its dot."""
    return Path(file).suffix.lower()


@contextmanager
def writing(file: File) -> Iterator[Path]:
    """Yields a path to write to, which replaces `file` only once it is complete."""
    target = Path(file)
    with blaming(file):
        if target.exists() and not target.is_file():  # a pipe or a terminal cannot be replaced
            yield target
            return
        target = target.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        # The whole name may be as long as a name can be.
        partial = target.with_name(f".{target.name[:24]}.{os.urandom(6).hex()}.partial")
        try:
            yield partial
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)


def write_bytes(file: File, content: bytes) -> None:
    with writing(file) as partial:
        partial.write_bytes(content)


def write_text(file: File, text: str) -> None:
    write_bytes(file, text.encode(errors="backslashreplace"))
