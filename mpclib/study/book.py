"""The HTML book, from the committed notebooks and pages: `python -m mpclib.study.book`. It needs no network."""

from __future__ import annotations

import shutil
import sys
import tempfile
from pathlib import Path

from mpclib.study.outputs import project_root

_CONFIGURATION = {
    "project": "mpclib",
    "author": "the mpclib authors",
    "html_title": "mpclib",
    "html_theme": "sphinx_book_theme",
    "html_theme_options": {"home_page_in_toc": True, "use_download_button": False},
    "html_show_copyright": False,
    "extensions": ["myst_nb", "sphinx-mathjax-offline"],
    "myst_enable_extensions": ["dollarmath"],
    "myst_heading_anchors": 3,
    "nb_execution_mode": "off",
    "nb_render_markdown_format": "gfm",
    "exclude_patterns": ["figures/table*.md"],  # the gallery holds their text
}


def gather(root: Path, source: Path) -> None:
    """Lays out Sphinx's input like the checkout, so that relative links hold in both."""
    for pattern in ("notebooks/*.ipynb", "docs/**/*", "figures/*", "LICENSE", "CITATION.cff"):
        for file in filter(Path.is_file, root.glob(pattern)):
            target = source / file.relative_to(root)
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, target)
    parts = {"Tutorial": "notebooks/*", "Results": "figures/README", "Manual": "docs/*"}
    contents = [
        f"```{{toctree}}\n:caption: {caption}\n:glob:\n:hidden:\n\n{pages}\n```\n" for caption, pages in parts.items()
    ]
    readme = (root / "README.md").read_text(encoding="utf-8")
    (source / "index.md").write_text("\n".join([readme, *contents]), encoding="utf-8")
    (source / "conf.py").write_text("".join(f"{name} = {value!r}\n" for name, value in _CONFIGURATION.items()))


def main() -> int:
    from sphinx.cmd.build import build_main  # only the book extra installs it

    root = project_root()
    book = root / "build" / "book"
    shutil.rmtree(book, ignore_errors=True)
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch) / "source"
        gather(root, source)
        # Warnings are errors: a broken link between two pages is one.
        status = build_main(["-q", "-W", "-b", "html", "-d", str(Path(scratch) / "cache"), str(source), str(book)])
    if not status:
        print(f"The book is {(book / 'index.html').relative_to(root)}", file=sys.stderr)
    return status


if __name__ == "__main__":
    sys.exit(main())
