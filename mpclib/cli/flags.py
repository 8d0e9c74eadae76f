"""Flags that several commands share.

Those for `Reading`, `Options` and `Impairments` carry the names of their fields.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterable
from dataclasses import fields
from typing import Any, TypeVar

from mpclib.estimators.options import Options, meaning
from mpclib.io.files import MAX_GB
from mpclib.io.pattern import is_built_in

Settings = TypeVar("Settings")
Kind = dict[str, Any]  # keyword arguments of `add_argument`
Add = Callable[..., None]


def several(convert: Callable[[str], Any]) -> Kind:
    """Values that stand apart by spaces or by commas."""

    class Several(argparse.Action):
        def __call__(self, parser: Any, namespace: Any, values: Any, flag: Any = None) -> None:
            text = " ".join(values)
            try:
                setattr(namespace, self.dest, tuple(map(convert, text.replace(",", " ").split())))
            except ValueError:
                raise argparse.ArgumentError(self, f"expected numbers, not {text!r}") from None

    return {"type": str, "nargs": "+", "action": Several}


def _or_none(convert: Callable[[str], Any]) -> Kind:
    def number(word: str) -> Any:
        return None if word.lower() == "none" else convert(word)

    return {"type": number}


WORD: Kind = {"type": str}
FILE: Kind = {"metavar": "FILE"}
NUMBER: Kind = {"type": float}
COUNT: Kind = {"type": int, "metavar": "N"}
SWITCH: Kind = {"action": "store_true"}
ON_OFF: Kind = {"action": argparse.BooleanOptionalAction}
NUMBERS, WORDS = several(float), several(str)
# The flags that name a file for all measurements. A campaign's key depends on their order.
FILE_FLAGS = ("pattern", "tx_pattern", "instrument", "start", "positions", "calibration")


def section(command: argparse.ArgumentParser, title: str = "") -> Add:
    """A function that adds a flag with its help and its kind.

    Under a title, a flag that is not given stays out of the namespace. The help calls a value by
    the flag's last word, which is usually its unit.
    """
    group = command.add_argument_group(title) if title else command

    def add(flag: str, purpose: str, kind: Kind = WORD, **how: Any) -> None:
        how = kind | how
        if "type" in how and "choices" not in how:
            how.setdefault("metavar", flag.rpartition("-")[2].upper())
        if title:
            how.setdefault("default", argparse.SUPPRESS)
        group.add_argument(flag, help=purpose, **how)

    return add


def spelled(name: str) -> str:
    """The flag for a field."""
    return "--" + name.replace("_", "-")


def given(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if name in args}


def settings(kind: type[Settings], args: argparse.Namespace) -> Settings:
    """The dataclass from the flags for its fields. Its own defaults fill in the others."""
    names = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    try:
        return kind(**given(args, names))
    except ValueError as error:
        name, _, rest = str(error).partition(" ")
        raise ValueError(f"{spelled(name)} {rest}" if name in names else error) from None


def shared_files(args: argparse.Namespace) -> list[str]:
    """The files that a command reads beside its measurements."""
    return [
        file
        for flag, file in given(args, FILE_FLAGS).items()
        if file and not (flag.endswith("pattern") and is_built_in(file))
    ]


def add_reading_flags(command: argparse.ArgumentParser) -> None:
    add = section(command, "reading any measurement")
    purpose = "boresight azimuths: one per view, or per file to combine"
    add("--rotations", purpose, NUMBERS, metavar="DEG")
    add("--conjugate", "the file has the opposite phase convention", SWITCH)
    add("--frequency-unit", "Hz, kHz, MHz or GHz, in place of the file's own")
    add("--position-unit", "mm, cm, m or in, in place of the format's own")
    add_size_limit(add)

    add = section(command, "reading a bare cube")
    add("--variable", "the response's name in the file", metavar="NAME")
    purpose = "its axes in order: views, across, up or elements, tones; a number picks an index"
    add("--axes", purpose, WORDS, metavar="AXIS")
    add("--spacing-mm", "the grid's spacing: one value, or across and up", NUMBERS)
    add("--band-ghz", "the first and the last tone", NUMBERS)
    add("--fft-order", "the tones start at the carrier, as an FFT leaves them", ON_OFF)

    title = "reading a turning antenna's cube, H(tx, rx, f); ANGLES may name a variable"
    add_pointing_flags(section(command, title))

    add = section(command, "reading one sweep per position")
    purpose = "a row per sweep: x, y, z in mm; angle_deg and radius_mm; or azimuth_deg"
    add("--positions", purpose, FILE)
    add("--position-axes", "what its columns are: sideways, up, boresight", WORDS, metavar="AXIS")
    purpose = "default: S21, or the only one; S21,S31,S41 makes the ports elements"
    add("--s-parameter", purpose, metavar="SIJ")
    add("--both-polarisations", "keep a SAMURAI scan's rolled sweeps, as a second view", SWITCH)

    add = section(command, "corrections")
    add("--sub-band-ghz", "keep the tones from one frequency to another", NUMBERS)
    purpose = "keep the middle N (x M) elements, or ranges such as 0:8 4:12"
    add("--sub-array", purpose, WORDS, metavar="N")
    add("--calibration", "divide by this sweep, or by one for each element", FILE)
    add("--cable-delay-ns", "remove this delay", NUMBER)


def add_pointing_flags(add: Add) -> None:
    angles = WORDS | {"metavar": "ANGLES"}
    add("--azimuths", "the receiver's pointings in degrees, as numbers or as in 0:10:350", angles)
    purpose = "the same if it tilts; write --elevations=-20:10:20 for a sign in front"
    add("--elevations", purpose, angles)
    add("--tx-azimuths", "the same for a transmitter that turns", angles)
    add("--tx-elevations", "the same if that tilts", angles)
    add("--radius-mm", "from the axis to the phase centre (default: 0)", NUMBER)
    add("--tx-radius-mm", "the same at the transmitter", NUMBER)


def add_size_limit(add: Add) -> None:
    add("--max-gb", "the size limit (default: %(default)g)", NUMBER, default=MAX_GB)


def add_pattern_flags(add: Add) -> None:
    add(
        "--pattern",
        "the element pattern, or horn:15:21 for a datasheet's beamwidth and dBi "
        "(default: isotropic)",
        default="isotropic",
        metavar="FILE|wr28|isotropic",
    )
    purpose = "the same for a transmitter (default: isotropic)"
    add("--tx-pattern", purpose, FILE, default="isotropic")
    axes = {"metavar": "BORESIGHT,UP"}
    add("--pattern-axes", "turn a pattern: its file's axes that become these, as in z,-x", axes)
    add("--pattern-peak-dbi", "scale a pattern to this gain at its peak", NUMBER)
    add("--tx-pattern-axes", "as --pattern-axes, for --tx-pattern", axes)
    add("--tx-pattern-peak-dbi", "as --pattern-peak-dbi, for --tx-pattern", NUMBER)


def add_option(add: Add, name: str, kind: Kind = WORD, **how: Any) -> None:
    """The flag for a field of `Options`, with that field's description as its help."""
    default = how.setdefault("default", getattr(Options, name))
    purpose = meaning(name).replace("%", "%%")
    if isinstance(default, bool):
        default = "on" if default else "off"
    if default is not None:
        purpose += f" (default: {default})"
    add(spelled(name), purpose, kind, **how)


def add_loop_flags(command: argparse.ArgumentParser) -> None:
    title = "the extraction loop (the defaults need no tuning; 'none' switches a rule off)"
    add, real, whole = section(command, title), _or_none(float), _or_none(int)
    add_option(add, "noise_power", real)
    add_option(add, "beamspace_db", real)
    add_option(add, "paths_per_round", COUNT)
    add_option(add, "peak_threshold_db", NUMBER)
    add_option(add, "regions", whole, metavar="1|2|3")
    add_option(add, "local_grid", whole, metavar="N")
    add_option(add, "min_snr_db", real)
    add_option(add, "detection_threshold_db", real)
    add_option(add, "min_separation", real, metavar="CELLS")
    add_option(add, "max_relative_variance", real, metavar="SHARE")
    add_option(add, "nmse_tolerance", real, metavar="SHARE")
    add_option(add, "max_rejections", COUNT)
    for name in ("drop_bad_tones", "fov_check", "local_noise"):
        add_option(add, name, ON_OFF)
