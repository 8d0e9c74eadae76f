"""The table of docs/recordings.md: `python -m mpclib.study.recordings FOLDER_OF_PUBLIC_DATA`."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from pathlib import Path

from mpclib import Estimate, Options, rimax
from mpclib.io import read_measurement
from mpclib.io.files import write_text
from mpclib.model.geometry import wrap_centred
from mpclib.study.outputs import project_root

FILES = (
    "router/cable_filled.npz",
    "block/element_0.npz",
    *(f"office/source_{number}.npz" for number in (4, 6, 8)),
    "robot/place_3.npz",
    "horn-scan/plane_19.npz",
)


def row(name: str, estimate: Estimate) -> str:
    paths = estimate.paths
    found = {} if estimate.calibration is None else estimate.calibration.corrections
    words = {"tone_gain": "response", "element_gain": "elements", "element_delay_ns": "delays"}
    corrected = ", ".join(words.get(one, one) for one in found)
    strongest = f"{wrap_centred(paths.azimuth_deg[0], 360.0):z.1f} deg, {paths.gain_db[0]:.1f} dB"
    if paths.distance_m is not None:
        strongest += f", {paths.distance_m[0]:.3g} m"
    cells = (
        estimate.model,
        corrected or "nothing",
        len(paths),
        estimate.stop,
        strongest,
        f"{estimate.nmse_db:.0f}",
    )
    return f"| `{name}` | {' | '.join(map(str, cells))} |\n"


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args(arguments).folder
    page = project_root() / "docs" / "recordings.md"
    estimates = {
        name: rimax(read_measurement(folder / name), Options(model="auto")) for name in FILES
    }
    rows = "".join(row(name, estimate) for name, estimate in estimates.items())
    text = page.read_text(encoding="utf-8")
    write_text(
        page,
        re.sub(
            r"(?m)(^\| Recording \| Model .*\n.*\n)(\|.*\n)*", lambda table: table[1] + rows, text
        ),
    )


if __name__ == "__main__":
    main()
