"""Which format a file has, and how large it may be."""

from __future__ import annotations

import os
import re
from typing import Literal, NamedTuple

from mpclib.io.files import MAX_GB, File, suffix
from mpclib.io.text import read_head, read_text

Content = Literal["sweep", "pattern", "paths", "positions", "measurement"]


class Format(NamedTuple):
    """A file has this format if its suffix matches `suffixes`, and its first lines hold `sign`.

    Text takes about ten times its size in memory, which sets `limit_gb`. Arrays are checked one
    by one instead, as they are loaded.
    """

    holds: Content
    name: str
    suffixes: str = ".*"
    sign: str = ""
    limit_gb: float = 0.1

    def limit(self, max_gb: float) -> float:
        """A larger --max-gb raises the limit in proportion."""
        return min(max_gb, self.limit_gb * max(max_gb / MAX_GB, 1))

    def text(self, file: File, max_gb: float) -> str:
        return read_text(file, self.limit(max_gb))


_ARRAYS, _TABLES = "npz|npy|mat|h5|hdf5|hdf", "csv|tsv|txt|dat|prn|asc"
_ANGLE = "(?<![a-z])(az|azimuth|phi|theta)(?![a-z])"
_LEVEL = "(gain|db|abs|mag|(?<![a-z])re(al)?(?![a-z]))"
# A count, then delays or 0.
_QD_TEXT = r'\A(sep=.)?[\s"]*\d+[ \t,;"]*(\s*\Z|\n[\s"]*(0[ \t,;"]*$|[\d.,]+e-|0[.,]0))'

# The first row that fits is taken.
FORMATS = (
    Format("sweep", "Touchstone", r"[syzgh][1-9]\d?p|ts"),
    Format("sweep", "NIST binary", r"s[1-9]p_binary"),
    Format("sweep", "NIST .meas", "meas"),
    Format("sweep", "CITI", r"cti|citi?|d\d"),
    Format("sweep", "CITI", _TABLES, r"^\W*citifile"),
    Format("pattern", "CST far-field source", "ffs", "", 0.5),
    Format("pattern", "HFSS far-field data", "ffd", "", 0.5),
    Format("pattern", "FEKO far field", "ffe", "", 0.5),
    Format("pattern", "MSI cuts", "msi|pln", "", 0.02),
    Format("pattern", "MSI cuts", _TABLES, r'^"?horizontal[ \t,;"]+\d+[ \t,;"]*$', 0.02),
    Format("paths", "NIST Q-D", "jsonl?", '"(aoaaz|paa_tx|delay)"', 0.5),
    Format("paths", "NIST Q-D text", _TABLES, _QD_TEXT, 0.5),
    Format("paths", "table", _TABLES, f"delay.*{_ANGLE}|{_ANGLE}.*delay"),
    Format("pattern", "table", _TABLES, f"{_ANGLE}.*{_LEVEL}|{_LEVEL}.*{_ANGLE}", 0.5),
    Format("sweep", "table", _TABLES, r"(?<![a-z])(freq|stimulus|f[ _(\[/]*[kmg]?hz)"),
    Format("measurement", "SAMURAI metafile", "json"),
    Format("positions", "table", _TABLES, "", 0.02),
    # A file that shows no sign goes to the usual reader for what the user named it as, which says
    # what it lacks.
    Format("measurement", "arrays"),
    Format("pattern", "arrays", _ARRAYS),
    Format("pattern", "table", limit_gb=0.5),
    Format("paths", "arrays", _ARRAYS),
    Format("paths", "NIST Q-D", "jsonl?", "", 0.5),
    Format("paths", "table"),
    Format("sweep", "table"),
    Format("positions", "table", limit_gb=0.02),
)


def identify(file: File, holds: Content | None = None) -> Format:
    """The file's format, among those that hold this content."""
    rows = [one for one in FORMATS if holds in (None, one.holds)]
    rows = [one for one in rows if re.fullmatch(one.suffixes, suffix(file)[1:], re.DOTALL)]
    # A pipe can be read only once, so it shows no sign.
    head = read_head(file) if rows[0].sign and os.path.isfile(file) else ""
    return next(one for one in rows if re.search(one.sign, head, re.MULTILINE))
