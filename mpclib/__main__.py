"""`python -m mpclib` is the `mpclib` command."""

import sys

from mpclib.cli import main

if __name__ == "__main__":
    sys.exit(main())
