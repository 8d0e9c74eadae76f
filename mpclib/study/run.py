"""Runs notebooks from their sources: `python -m mpclib.study.run 05`."""

import sys

from mpclib.study.notebook import execute
from mpclib.study.outputs import project_root

if __name__ == "__main__":
    for name in sys.argv[1:]:
        for source in sorted((project_root() / "notebooks").glob(f"{name}*.py")):
            print(execute(source, project_root(), {}).name)
