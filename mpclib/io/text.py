"""From bytes to text, and from text that is not one table to lines of words, or to JSON.

The formats of instruments and solvers are also read after a spreadsheet has saved them.
"""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from mpclib.io.files import MAX_GB, File, read_bytes, require_count

_NUMERIC = r'(?m)^[ \t;,"]*[-+.]*\d[-+\d.,;eE \t"]*$'
_APART = str.maketrans(',;"', "   ")


def read_text(file: File, max_gb: float = MAX_GB) -> str:
    """The text, with plain line ends, from UTF-8, UTF-16, UTF-32 or a code page."""
    content = read_bytes(file, max_gb)
    try:
        text = content.decode(_encoding(content))
    except UnicodeDecodeError:
        # Only titles and comments can differ between code pages: names and numbers are ASCII.
        text = content.decode("cp1252", "replace")
    text = text.rstrip("\0\x1a")
    if "\0" not in text:
        return _plain(text)
    if content.startswith((b"PK", b"\xd0\xcf")):
        raise ValueError("this is not a text file: save a workbook as CSV")
    raise ValueError("this is not a text file, or it is damaged")


def read_head(file: File) -> str:
    """The starts of the first lines, in lower case."""
    with open(file, "rb") as stream:
        content = stream.read(4096)
    text = _plain(content.decode(_encoding(content), "replace"))
    return re.sub("(?m)^(.{400}).+", r"\1", text).lower()


def _plain(text: str) -> str:
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(content: bytes) -> str:
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        if content.startswith("\ufeff".encode(encoding)):
            return encoding
    # Without a byte-order mark, UTF-16 shows in the zeros at every other byte.
    even, odd = (content[start:200:2].count(0) > len(content[:200]) / 4 for start in (0, 1))
    return "utf-8" if even == odd else "utf-16-le" if odd else "utf-16-be"


def words_of(given: Any) -> tuple[str, ...]:
    """A setting's words, whether it lists them or has commas or spaces between them."""
    return tuple(re.findall(r"[^\s,]+", " ".join(map(str, np.ravel(given)))))


class Line(NamedTuple):
    number: int
    words: list[str]

    @property
    def key(self) -> str:
        return self.words[0]

    @property
    def text(self) -> str:
        return " ".join(self.words)

    @property
    def is_numeric(self) -> bool:
        return self.key.lstrip("+-.")[:1].isdigit()

    def value(self, word: str) -> float:
        """One of its words as a finite number."""
        try:
            if math.isfinite(value := float(word)):
                return value
        except ValueError:
            pass
        raise ValueError(
            f"line {self.number} has {word[:30]!r}, which is NaN, infinite or no number"
        )

    @property
    def argument(self) -> float:
        """The number after its key."""
        return self.value("".join(self.words[1:2]))

    def values(self, count: int, start: int = 0) -> list[float]:
        """Its words from `start` on, which must be so many numbers."""
        require_count(len(self.words) - start, count, "values", f"line {self.number}")
        return list(map(self.value, self.words[start:]))


def split_lines(text: str, comment: str = "$") -> list[Line]:
    """The lines that are not blank, in lower case, without what follows the expression `comment`.

    Spaces, tabs, semicolons or commas part the words. A comma between digits is a decimal mark if
    the rows of numbers have no point, and have one of the other separators or quotes.
    """
    text = re.sub(f"({comment}).*", "", text.lower().replace("\u2212", "-"))
    if "," in text:
        rows = "\n".join(re.findall(_NUMERIC, text))
        if "." not in rows and re.search(r'\d[ \t;]+[-+\d]|\d"', rows):
            text = re.sub(r"(?<=\d),(?=\d)", ".", text)
    split = map(str.split, text.translate(_APART).split("\n"))
    lines = (Line(number, words) for number, words in enumerate(split, 1))
    return [line for line in lines if line.words not in ([], ["sep="])]


def numbers(lines: Sequence[Line], width: int) -> np.ndarray:
    """The finite numbers on these lines, (lines, width)."""
    with suppress(ValueError):
        values = np.array([line.words for line in lines], float).reshape(len(lines), width)
        if np.isfinite(values).all():
            return values
    return np.array([line.values(width) for line in lines])  # slower, but it names the fault


def sections(lines: list[Line], is_title: Callable[[Line], Any]) -> list[tuple[Line, list[Line]]]:
    """Each title, and the lines from there to the next one."""
    starts = [index for index, line in enumerate(lines) if is_title(line)]
    spans = pairwise([*starts, len(lines)])
    return [(lines[start], lines[start + 1 : end]) for start, end in spans]


def parse_json(text: str) -> list[Any]:
    """The JSON values that follow each other in the text, with keys in lower case."""
    decoder = json.JSONDecoder(
        object_pairs_hook=lambda pairs: {key.strip().lower(): value for key, value in pairs}
    )
    values, end = [], 0
    while following := re.compile(r"\S").search(text, end):
        try:
            value, end = decoder.raw_decode(text, following.start())
        except json.JSONDecodeError as error:
            where = f"line {error.lineno}, column {error.colno}"
            raise ValueError(f"the JSON is truncated or damaged at {where} ({error.msg})") from None
        except RecursionError:
            raise ValueError("the JSON is nested too deeply") from None
        values.append(value)
    return values
