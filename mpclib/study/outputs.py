"""How a notebook shows and saves its figures and tables."""

from __future__ import annotations

import base64
import hashlib
import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from IPython.display import display
from matplotlib.figure import Figure
from PIL import Image

from mpclib.io.files import write_bytes
from mpclib.plots.style import use_style

_SCREEN_DPI, _FILE_DPI = 110, 200
# So that a figure which a lesson draws with pyplot looks like the others.
_PLAIN_FIGURES: dict[Any, Any] = {
    "figure.figsize": (5.8, 2.7),
    "figure.dpi": _SCREEN_DPI,
    "figure.constrained_layout.use": True,
}


def project_root() -> Path:
    """The checkout that holds the working folder, or else the one that mpclib runs from, or else
    that folder.
    """
    here = Path.cwd()
    found = (folder for folder in (here, *here.parents) if (folder / "mpclib" / "study").is_dir())
    installed = Path(__file__).parents[2]
    return next(found, installed if (installed / "notebooks" / "01_overview.py").exists() else here)


def run_folder(root: Path, settings: Mapping[str, Any]) -> Path:
    """A folder under runs/ that is named after these settings, and that no other settings share."""
    ordered = sorted(settings.items())
    words = [
        f"{name}={Path(str(value)).stem if name.endswith('_file') else value}"
        for name, value in ordered
    ]
    label = re.sub(r"[^\w=.,]+", "-", re.sub(r"[][ ]", "", "-".join(words)))[:60].strip("-")
    return root / "runs" / f"{label}-{hashlib.sha256(repr(ordered).encode()).hexdigest()[:6]}"


class Outputs:
    """A notebook's way out. Files go to `output_dir`/figures, and anything costly it computes to
    `output_dir`/data.

    Without a folder, as in JupyterLab or under test, that is runs/scratch, which git ignores: only
    the runner passes the checkout itself. `stored` is the committed data/ folder, for reading.
    """

    def __init__(self, output_dir: str | Path | None = None, pdf: bool = False) -> None:
        use_style()
        plt.rcParams.update(_PLAIN_FIGURES)
        folder = Path(output_dir) if output_dir else project_root() / "runs" / "scratch"
        self.figures = folder / "figures"
        self.data = folder / "data"
        self.stored = project_root() / "data"
        self.pdf = pdf

    def figure(
        self, figure: Figure, name: str | None = None, caption: str = "", show: bool = True
    ) -> None:
        """Shows the figure. With a name such as "fig01_overview", also saves it and lists it in the
        gallery.

        Without `show` it is only saved and listed.
        """
        if name:
            write_bytes(self.figures / f"{name}.png", png_bytes(figure, _FILE_DPI))
            if self.pdf:
                buffer = io.BytesIO()
                figure.savefig(buffer, format="pdf", dpi=_FILE_DPI, metadata={"CreationDate": None})
                write_bytes(self.figures / f"{name}.pdf", buffer.getvalue())
        saved = {"text/markdown": f"Saved as `figures/{name}.png`.", "text/plain": f"<{name}.png>"}
        _show(picture_of(figure, name) if show else saved, name, caption)

    def table(
        self,
        table: pd.DataFrame,
        name: str | None = None,
        caption: str = "",
        formats: str | Mapping[str, str] = ".3g",
        show: bool = True,
    ) -> None:
        """Shows the table without its index, with one format for its floats or one per column
        (".3g" for the rest).

        With a name such as "table2_errors", also saves it as Markdown and, if it has columns of
        numbers, as CSV. Without `show` it is only saved, which suits a table whose last digits
        differ between processors.
        """
        text = table.astype(object)
        for column in table:
            spec = formats if isinstance(formats, str) else formats.get(column, ".3g")
            text[column] = [_cell(value, spec) for value in table[column]]
        numeric = [pd.api.types.is_numeric_dtype(kind) for kind in table.dtypes]
        align = ["right" if is_number else "left" for is_number in numeric] if len(table) else None
        markdown = text.to_markdown(index=False, disable_numparse=True, colalign=align)
        if name:
            write_bytes(self.figures / f"{name}.md", f"{caption}\n\n{markdown}\n".lstrip().encode())
            if any(numeric):
                rows = table.to_csv(index=False, float_format="%.6g", lineterminator="\n")
                write_bytes(self.figures / f"{name}.csv", rows.encode())
        shown = markdown if show else f"Saved as `figures/{name}.md`."
        _show({"text/markdown": shown, "text/plain": f"<{name or 'table'}>"}, name, caption)


def _cell(value: Any, spec: str) -> str:
    if not isinstance(value, float):
        return str(value).replace("|", r"\|")
    if pd.isna(value):
        return ""
    text = format(value, spec)
    # The sign of a value that rounds to zero differs between processors.
    return text.lstrip("-") if not text.strip("-0.%") else text


def png_bytes(figure: Figure, dpi: int) -> bytes:
    """In 256 colours, at a third of the size, and without Matplotlib's version stamp: the same
    bytes on every run.
    """
    drawn, packed = io.BytesIO(), io.BytesIO()
    figure.savefig(drawn, format="png", dpi=dpi, pil_kwargs={"compress_level": 0})
    plt.close(figure)  # or pyplot would show its own figures once more
    # This method bounds the error of every colour, so that a small marker keeps its own.
    Image.open(drawn).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
        packed, format="png"
    )
    return packed.getvalue()


def picture_of(figure: Figure, name: str | None = None) -> dict[str, str]:
    """The figure as the output of a cell."""
    picture = base64.b64encode(png_bytes(figure, _SCREEN_DPI)).decode()
    return {"image/png": picture, "text/plain": f"<{name or 'figure'}>"}


def _show(bundle: dict[str, str], name: str | None, caption: str) -> None:
    # The gallery is built from these marks, so it cannot name an item that no notebook writes.
    display(
        bundle, raw=True, metadata={"gallery": {"name": name, "caption": caption}} if name else {}
    )
