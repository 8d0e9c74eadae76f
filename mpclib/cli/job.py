"""From a measurement's name to its estimate: the work that one run and a campaign share."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mpclib.cli.outputs import picture
from mpclib.estimators.algorithms import ALGORITHMS
from mpclib.estimators.options import Options
from mpclib.estimators.result import Estimate, Round
from mpclib.io.files import blaming
from mpclib.io.measurement import read_measurement
from mpclib.io.pattern import choose_pattern, is_built_in, read_pattern
from mpclib.io.reading import Reading
from mpclib.model.calibration import Calibration
from mpclib.model.measurement import Measurement
from mpclib.model.paths import Paths
from mpclib.model.pattern import Pattern
from mpclib.model.sounder import Sounder


@dataclass(frozen=True)
class Antenna:
    """What --pattern or --tx-pattern names, with the `settings` for `read_pattern`.

    A file's pattern is `stored`, so that a campaign reads it once.
    """

    name: str
    settings: dict[str, Any]
    stored: Pattern | None

    @property
    def is_isotropic(self) -> bool:
        return self.name.lower() == "isotropic"

    def pattern(self, sounder: Sounder) -> Pattern:
        return self.stored or choose_pattern(self.name, sounder.frequency_hz, **self.settings)


def pattern_settings(args: argparse.Namespace, flag: str = "pattern") -> dict[str, Any]:
    values = {name: getattr(args, f"{flag}_{name}", None) for name in ("axes", "peak_dbi")}
    return {name: value for name, value in values.items() if value is not None}


def antennas(args: argparse.Namespace) -> tuple[Antenna, Antenna]:
    """The receiver's and the transmitter's."""

    def named(flag: str) -> Antenna:
        name, settings = getattr(args, flag), pattern_settings(args, flag)
        is_file = not is_built_in(name) and Path(name).exists()
        stored = read_pattern(name, max_gb=args.max_gb, **settings) if is_file else None
        return Antenna(name, settings, stored)

    return named("pattern"), named("tx_pattern")


def with_patterns(sounder: Sounder, receiver: Antenna, transmitter: Antenna) -> Sounder:
    with blaming(receiver.name):
        sounder = replace(sounder, pattern=receiver.pattern(sounder))
    if transmitter.is_isotropic:
        return sounder
    with blaming(transmitter.name):
        if sounder.transmitter is None:
            raise ValueError(
                "--tx-pattern needs a transmit array, "
                "as tx_position_m in a file or --tx-azimuths gives"
            )
        sent = replace(sounder.transmitter, pattern=transmitter.pattern(sounder))
        return replace(sounder, transmitter=sent)


@dataclass(frozen=True)
class Job:
    """`plot` is a picture's format, and `instrument` the name of the file with `calibration`."""

    reading: Reading
    receiver: Antenna
    transmitter: Antenna
    options: Options
    algorithm: str = "rimax"
    plot: str | None = None
    start: Paths | None = None
    instrument: str | None = None
    calibration: Calibration | None = None

    def read(self, *files: str) -> Measurement:
        stored = self.receiver.stored
        has_cross = bool(stored and (stored.has_cross or stored.zero_cross))
        vector = has_cross or self.receiver.name.lower() == "wr28"
        if self.reading.both_polarisations and not vector:
            raise ValueError("--both-polarisations needs a --pattern with a cross-polar part")
        if self.transmitter.settings and self.transmitter.is_isotropic:
            raise ValueError("only a --tx-pattern from a file can be turned or scaled")
        measurement = read_measurement(files, replace(self.reading, both_polarisations=vector))
        sounder = with_patterns(measurement.sounder, self.receiver, self.transmitter)
        if self.instrument and self.calibration:
            with blaming(self.instrument):
                sounder = self.calibration.apply(sounder)
        return replace(measurement, sounder=sounder)

    def estimate(
        self, name: str, measurement: Measurement, progress: Callable[[Round], None] | None = None
    ) -> Estimate:
        estimator = ALGORITHMS[self.algorithm]
        with blaming(name):
            return estimator(measurement, self.options, start=self.start, progress=progress)

    def picture(self, title: str, measurement: Measurement, estimate: Estimate) -> bytes:
        from mpclib.plots.report import report  # Matplotlib takes a second to import

        return picture(report(measurement, estimate, self.algorithm, title), str(self.plot))
