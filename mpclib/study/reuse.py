"""Lets a notebook run the very code that an earlier one wrote out, so that neither holds a copy."""

from __future__ import annotations

import re
from types import SimpleNamespace
from typing import Any

from mpclib.study.outputs import project_root


def reused_cells(name: str) -> list[str]:
    """The code of the cells tagged "reused" in the notebook `name`, such as "05_clean"."""
    source = (project_root() / "notebooks" / f"{name}.py").read_text(encoding="utf-8")
    return re.findall(r'(?ms)^# %% tags=\["reused"\]\n(.*?)\s*(?=^# %%|\Z)', source)


def reuse(name: str) -> SimpleNamespace:
    """The variables and functions that those cells define."""
    namespace: dict[str, Any] = {}
    exec(compile("\n".join(reused_cells(name)), f"<{name}>", "exec"), namespace)
    return SimpleNamespace(**namespace)
