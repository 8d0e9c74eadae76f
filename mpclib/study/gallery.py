"""figures/README.md: every saved figure and table, with a link to the notebook that writes it."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import nbformat

from mpclib.io.files import write_bytes

_HEAD = """# Figures and tables

The notebooks write these files and this page; `make figures` renews them, and `make figures pdf=true` adds PDFs.
Numbered items are the counterparts of those in the paper by Sayeed et al., computed from simulated measurements.
"""


@dataclass(frozen=True)
class Item:
    """A saved figure (.png) or table (.md); `file` is its name in figures/."""

    file: str
    caption: str
    notebook: str

    @property
    def title(self) -> str:
        """'Figure 3: element pattern' for fig03_element_pattern.png."""
        head, _, words = Path(self.file).stem.partition("_")
        kind, number = head.rstrip("0123456789"), head.lstrip("abcdefghijklmnopqrstuvwxyz")
        if kind in ("fig", "table") and number.isdigit():
            return f"{'Figure' if kind == 'fig' else 'Table'} {int(number)}: {words.replace('_', ' ')}"
        return Path(self.file).stem.replace("_", " ").capitalize()


def items_of(notebook: Path) -> list[Item]:
    """What an executed notebook saved, from the marks that `Outputs` leaves on its outputs."""
    outputs = (output for cell in nbformat.read(notebook, 4).cells for output in cell.get("outputs", ()))
    return [
        Item(mark["name"] + (".png" if "image/png" in output.data else ".md"), mark["caption"], notebook.name)
        for output in outputs
        if (mark := output.get("metadata", {}).get("gallery"))
    ]


def all_items(folder: Path) -> list[Item]:
    """The items of `folder`/notebooks: the paper's figures, its tables, then any others."""
    items = [item for notebook in sorted(folder.glob("notebooks/*.ipynb")) for item in items_of(notebook)]
    return sorted(items, key=lambda item: (not item.title.startswith(("Figure ", "Table ")), item.file))


def gallery_text(folder: Path) -> str:
    sections = [_HEAD]
    for item in all_items(folder):
        file = folder / "figures" / item.file
        links = f"From [{Path(item.notebook).stem}](../notebooks/{item.notebook})."
        if file.with_suffix(".csv").exists():
            links += f" Also as [CSV]({file.stem}.csv)."
        if file.suffix == ".png":
            body = f"![{item.title}]({item.file})\n\n{item.caption}\n"
        else:
            body = file.read_text(encoding="utf-8")
        sections.append(f"## {item.title}\n\n{body}\n{links}\n")
    return "\n".join(sections)


def write_gallery(folder: Path) -> None:
    write_bytes(folder / "figures" / "README.md", gallery_text(folder).encode())
