"""The package as a user gets it: built from a git URL, and installed away from the checkout without any extra."""

import os
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
import zipfile
from importlib import metadata
from pathlib import Path

import yaml
from packaging.requirements import Requirement

import mpclib

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def run(*command, cwd):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("GIT_", "PYTHONPATH"))}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def link_requirements(requirements, site):
    """Lends the declared dependencies, and nothing else, from this environment. That spares their download."""
    for requirement in map(Requirement, requirements or ()):
        if requirement.marker is None or requirement.marker.evaluate({"extra": ""}):
            distribution = metadata.distribution(requirement.name)
            for name in {file.parts[0] for file in distribution.files} - {"..", "__pycache__"}:
                if not (site / name).exists():
                    (site / name).symlink_to(distribution.locate_file(name))
            link_requirements(distribution.requires, site)


def test_the_wheel_runs_without_the_checkout_or_jupyter(tmp_path):
    source, environment = tmp_path / "source", tmp_path / "environment"
    shutil.copytree(ROOT / "mpclib", source / "mpclib", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    git = ("git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false")
    for words in (("init",), ("add", "."), ("commit", "-m", "Copy")):
        run(*git, *words, cwd=source)
    pip = (sys.executable, "-m", "pip", "--disable-pip-version-check")
    run(*pip, "wheel", "--no-deps", f"git+{source.as_uri()}", cwd=tmp_path)
    shutil.rmtree(source)
    (wheel,) = tmp_path.glob("*.whl")
    assert "mpclib/py.typed" in zipfile.ZipFile(wheel).namelist()

    venv.create(environment, symlinks=True)
    python, command = environment / "bin" / "python", environment / "bin" / "mpclib"
    site = Path(sysconfig.get_path("purelib", "venv", {"base": str(environment)}))
    run(*pip, "--python", python, "install", "--no-deps", "--no-index", "--no-compile", wheel, cwd=tmp_path)
    link_requirements(metadata.PathDistribution(next(site.glob("mpclib-*"))).requires, site)
    assert not [file for file in site.iterdir() if file.name.lower().startswith(("jupyter", "ipy", "distributed"))]

    small = ("--size", "8", "--bandwidth-ghz", "0.3")
    run(command, "simulate", "demo", "--out", "m.h5", "--truth", "truth.csv", *small, cwd=tmp_path)
    run(command, "estimate", "m.h5", "--out-dir", "out", "--plot", cwd=tmp_path)
    assert "5 of 5 true" in run(command, "compare", "truth.csv", "out/m.csv", cwd=tmp_path)
    assert (tmp_path / "out" / "m.png").exists()


def test_the_citation_and_the_package_agree():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert {"cff-version", "message", "title", "authors"} <= set(citation)
    assert citation["version"] == PROJECT["version"] == mpclib.__version__
    assert citation["license"] == PROJECT["license"]
