"""The benchmark's results as tables, for the cost notebook and for the marked places in
docs/performance.md.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from mpclib.plots.style import LABELS

PAGE = "docs/performance.md"
NAMES = (
    LABELS
    | {"esprit": "ESPRIT", "nomp": "NOMP", "beamspace": "RiMAX in beamspace"}
    | {f"textbook {k}": f"Textbook {v}" for k, v in LABELS.items()}
)


def describe(machine: dict[str, Any]) -> str:
    threads = f"{machine['threads']} thread" + "s" * (machine["threads"] > 1)
    versions = ", ".join(f"{name} {version}" for name, version in machine["versions"].items())
    return (
        f"Measured on {machine['processor']} with {threads} ({machine['gigaflop_per_s']} Gflop/s), "
        f"with {versions}."
    )


def results(rows: pd.DataFrame, group: str) -> pd.DataFrame:
    """A line of text for each trial of the group. The rows are those of `read_benchmark`."""
    lines = []
    for row in rows[rows.group == group].to_dict("records"):
        cap = f"at most {row['max_paths']:.0f} paths" if pd.notna(row["max_paths"]) else "all paths"
        room = f"{'narrowband' if row['scene'] == 'room' else 'no flag'}, {cap}"
        first = {"Scene": row["scene"]} if group in ("rivals", "horns", "hard") else {}
        if group == "estimators":
            first = {"Run": room}
        spread = (
            f"{row['fastest']:.2f} to {row['slowest']:.2f}" if row["repeats"] > 1 else "one run"
        )
        figures = {
            "Time (s)": f"{row['seconds']:.2f} ({spread})",
            "Memory (MB)": f"{row['megabytes']:.0f}",
            "Matched": f"{row['matched']} of {row['true']}"
            if group == "rivals"
            else str(row["matched"]),
            "False": str(row["false"]),
            "Error (cells)": f"{row['error_cells']:.4f}",
        }
        lines.append(first | {"Method": NAMES[row["method"]]} | figures)
    return pd.DataFrame(lines)


def slopes(rows: pd.DataFrame, size: str) -> tuple[float, float, float]:
    """The exponent of time in `size` from the first row to the last: of the medians, the least and
    the greatest.
    """
    first, last = rows.iloc[0], rows.iloc[-1]
    ratios = [
        last.seconds / first.seconds,
        last.fastest / first.slowest,
        last.slowest / first.fastest,
    ]
    return tuple(np.log(ratios) / np.log(last[size] / first[size]))


def growth(rows: pd.DataFrame) -> pd.DataFrame:
    """The exponents of each estimator's time, with their ranges."""
    table = pd.DataFrame({"Method": LABELS.values()})
    for group, size in (("samples", "samples"), ("paths", "max_paths")):
        found = (
            slopes(rows[(rows.group == group) & (rows.method == name)], size) for name in LABELS
        )
        table[f"Exponent of the {group}"] = [
            "{:.2f} ({:.2f} to {:.2f})".format(*three) for three in found
        ]
    return table


def refreshed(page: str, machine: dict[str, Any], rows: pd.DataFrame) -> str:
    """The page, with new text between each <!-- NAME --> and its <!-- end -->: "machine", "growth"
    or a group.
    """

    def filled(found: re.Match[str]) -> str:
        if found[1] == "machine":
            text = describe(machine)
        else:
            table = growth(rows) if found[1] == "growth" else results(rows, found[1])
            text = table.to_markdown(index=False, disable_numparse=True)
        return f"<!-- {found[1]} -->\n\n{text}\n\n<!-- end -->"

    return re.sub(r"(?s)<!-- (\w+) -->.*?<!-- end -->", filled, page)
