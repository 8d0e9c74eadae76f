"""What the commands say on standard error."""

from __future__ import annotations

import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from mpclib.io.files import InputWarning


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" + "s" * (count != 1)


def aligned(rows: Mapping[str, str]) -> str:
    width = max([11, *map(len, rows)])
    return "\n".join(f"{name:<{width}} {text}" for name, text in rows.items())


@contextmanager
def collecting_notes() -> Iterator[list[str]]:
    """Holds back the readers' notes, so that a failure is still reported in one sentence."""
    notes: list[str] = []
    show = warnings.showwarning

    def keep(message: Warning | str, *where: object) -> None:
        if not isinstance(message, InputWarning):
            show(message, *where)  # type: ignore[arg-type]
        elif str(message) not in notes:
            notes.append(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = keep  # type: ignore[assignment]
        yield notes


@contextmanager
def progress(
    unit: str, total: int | None, quiet: bool, done: int = 0, every_s: float = 0.0
) -> Iterator[Callable[..., None]]:
    """Yields a function of the count so far and a remark.

    A terminal gets a bar, and a log a line now and then.
    """
    if sys.stderr.isatty() and not quiet:
        from tqdm import tqdm

        bar = tqdm(total=total, initial=done, unit=f" {unit}", leave=False, dynamic_ncols=True)

        def move(count: int, remark: str = "") -> None:
            bar.n = count
            bar.set_postfix_str(remark)

        with bar:
            yield move
        return
    last_s = -float("inf")

    def log(count: int, remark: str = "") -> None:
        nonlocal last_s
        if not quiet and time.monotonic() - last_s >= every_s:
            last_s = time.monotonic()
            say(f"[{count}{f'/{total}' if total else ''} {unit}] {remark}")

    yield log
