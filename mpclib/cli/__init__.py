"""The `mpclib` command, which docs/command-line.md describes.

Each subcommand is a module with `add_flags` and `run`, which may return an exit status.
"""

from __future__ import annotations

import argparse
import glob
import io
import os
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

from mpclib import __version__
from mpclib.cli import calibrate, compare, convert, estimate, info, model, simulate
from mpclib.cli.console import collecting_notes, say

BAD_INPUT, INTERRUPTED = 2, 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"{self.prog}: {message} (see --help)\n")


def parser() -> argparse.ArgumentParser:
    top = _Parser("mpclib", description="Multipath components from channel-sounder measurements.")
    top.add_argument("--version", action="version", version=f"mpclib {__version__}")
    commands = top.add_subparsers(required=True, metavar="COMMAND")
    for module in (estimate, calibrate, model, info, convert, simulate, compare):
        name, purpose = module.__name__.rpartition(".")[2], module.__doc__ or ""
        # argparse takes a help text for a %-format, but not a description.
        command = commands.add_parser(
            name, help=purpose.replace("%", "%%"), description=purpose, allow_abbrev=False
        )
        module.add_flags(command)
        command.set_defaults(run=module.run)
    return top


def expanded(words: Sequence[str]) -> list[str]:
    """The words with * and ? matched against files, which a Windows shell leaves undone."""
    names = []
    for word in words:
        matches = glob.glob(word.replace("[", "[[]")) if "*" in word or "?" in word else []
        names += sorted(matches) or [word]
    return names


def main(words: Sequence[str] | None = None) -> int:
    """The exit status: 0, 1 if a part of a campaign failed, `BAD_INPUT` or `INTERRUPTED`."""
    if words is None:
        words = expanded(sys.argv[1:]) if os.name == "nt" else sys.argv[1:]
        # A batch system's request to stop then ends the workers too, as Ctrl-C does.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        # On Windows a pipe has a code page, which may lack a name's letters.
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
    args = parser().parse_args(words)
    try:
        with collecting_notes() as notes:
            status = args.run(args) or 0
    except BrokenPipeError:
        sys.stdout = None  # the reader has left, as `head` does, so there is nothing to flush to
        return 0
    except (ValueError, OSError) as error:
        say(f"mpclib: {error}")
        return BAD_INPUT
    except MemoryError:
        say("mpclib: there is not enough memory: try --sub-band-ghz, --sub-array or --max-paths")
        return BAD_INPUT
    except KeyboardInterrupt:
        say("mpclib: interrupted")
        return INTERRUPTED
    for note in notes:
        say(f"Note: {note}")
    return status
