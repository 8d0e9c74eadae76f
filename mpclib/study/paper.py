"""The numbers in the paper's text beside ours: `python -m mpclib.study.paper` renews the tables of
docs/paper.md.
"""

from __future__ import annotations

import argparse
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from mpclib.evaluation.nmse import theoretical_nmse_db
from mpclib.io.files import write_text
from mpclib.model.paths import Paths, to_db
from mpclib.operators.beamspace import to_beamspace
from mpclib.study.outputs import project_root
from mpclib.study.sweep import sweep
from mpclib.study.sweep_cases import CAP, Case, cases, plan
from mpclib.study.sweep_scores import score
from mpclib.study.sweep_store import Outcomes

# From the text of Sayeed et al. The errors are medians at 35 x 35 and 2 GHz, in degrees and
# nanoseconds.
REPORTED_NMSE_DB = {10: -10.5, 20: -14.8, 30: -18.5, 40: -21.7, 50: -24.8, 60: -27.7, 70: -30.0}
REPORTED_RANGE_DB = 50.0
REPORTED_ERRORS = {"CLEAN, on grid": (2.79, 1.42), "SAGE": (1.15, 0.85), "RiMAX": (0.59, 0.24)}

Row = tuple[str, str, str, str]  # the table, the quantity, the paper's value and ours
_HEAD = "| Quantity | Paper | Generated room | NIST's file |\n|---|--:|--:|--:|\n"


def mean_curves_db(truths: Sequence[Paths], count: int) -> tuple[np.ndarray, np.ndarray]:
    """For K = 1 to `count`: the gain of the K-th strongest path over that of the first, and the
    theoretical NMSE.

    Both are averaged over the channels as powers. A channel with fewer paths adds zeros.
    """
    gain, nmse = np.zeros((2, count))
    for paths in truths:
        power = np.sort(abs(paths.amplitude) ** 2)[::-1][:count]
        gain[: len(power)] += power / power[0]
        nmse[: len(power)] += 10 ** (theoretical_nmse_db(paths)[1 : count + 1] / 10)
    return to_db(gain / len(truths)), to_db(nmse / len(truths))


def _channel_rows(truths: Sequence[Paths]) -> Iterator[Row]:
    gain_db, nmse_db = mean_curves_db(truths, CAP)
    yield "channel", "Paths at location 1", "over 450", f"{len(truths[0])}"
    counts = [len(paths) for paths in truths]
    yield "channel", "Paths at any location", "over 400", f"{min(counts)} to {max(counts)}"
    for count, reported in REPORTED_NMSE_DB.items():
        quantity = f"NMSE with {count} paths (dB)"
        yield "channel", quantity, f"{reported:.1f}", f"{nmse_db[count - 1]:.1f}"
    reported_range = f"about {REPORTED_RANGE_DB:.0f}"
    yield "channel", "Range of 100 paths (dB)", reported_range, f"{-gain_db[-1]:.1f}"


def _sparsity_rows(case: Case) -> Iterator[Row]:
    power = abs(to_beamspace(case.measurement().response)).reshape(3, -1) ** 2
    kept = power >= 1e-6 * power.max(axis=1, keepdims=True)
    for quantity, reported, values, digits in (
        ("Cells kept", "5493", kept.sum(axis=1), 0),
        ("Share of the cells (%)", "4.5", 100 * kept.mean(axis=1), 1),
        ("Share of the power (%)", "99.7", 100 * (kept * power).sum(axis=1) / power.sum(axis=1), 1),
    ):
        yield "sparsity", quantity, reported, " / ".join(f"{value:.{digits}f}" for value in values)


def _error_rows(results: Mapping[Case, Outcomes]) -> Iterator[Row]:
    for table, empirical in (("errors", False), ("loose errors", True)):
        scores = score(results, empirical=empirical)
        medians = scores.pairs.groupby("run", sort=False)[["angle_deg", "delay_ns"]].median()
        for index, (key, quantity) in enumerate(
            (("angle_deg", "angle (deg)"), ("delay_ns", "delay (ns)"))
        ):
            for name, median in medians[key].items():
                reported = f"{REPORTED_ERRORS[name][index]}" if name in REPORTED_ERRORS else ""
                yield table, f"{name}: {quantity}", reported, f"{median:#.2g}"
        for name, counts in (
            scores.runs.groupby("run", sort=False)[["matched", "missed", "false"]].sum().iterrows()
        ):
            yield table, f"{name}: matched / missed / false", "", " / ".join(map(str, counts))


def measure(root: Path, qd_file: str | None = None, jobs: int = -1) -> list[Row]:
    """Our column, for the generated room or a Q-D file.

    Estimates that data/ lacks are computed into runs/.
    """
    # That of NIST's lecture room, which its file does not state.
    carrier_ghz = 60.0 if qd_file else None
    wanted = cases(size=35, bandwidth_ghz=2.0, qd_file=qd_file, qd_carrier_ghz=carrier_ghz)
    # Uncapped SAGE would get one location only, and nearly double the time.
    runs = {
        case: tuple(name for name in names if name != "SAGE, no cap")
        for case, names in plan(wanted).items()
    }
    results = sweep(runs, root / "runs" / "paper", root / "data", jobs=jobs)
    return [
        *_channel_rows([case.truth() for case in wanted]),
        *_sparsity_rows(Case(1, 35, 1.0, qd_file=qd_file, qd_carrier_ghz=carrier_ghz)),
        *_error_rows(results),
    ]


def renewed(page: str, room: Sequence[Row], nist: Sequence[Row] | None = None) -> str:
    """The page with a new table under each mark `<!-- table: NAME -->`.

    Without `nist`, that column stays as it is.
    """

    def table(match: re.Match[str]) -> str:
        if nist is None:
            last = dict(re.findall(r"^\| (.*?) \|.*\| (.*?) \|$", match[2], re.MULTILINE))
        else:
            last = {quantity: value for name, quantity, _, value in nist if name == match[1]}
        rows = (
            f"| {q} | {paper} | {ours} | {last.get(q, '')} |\n"
            for name, q, paper, ours in room
            if name == match[1]
        )
        return f"<!-- table: {match[1]} -->\n\n{_HEAD}{''.join(rows)}"

    return re.sub(r"<!-- table: ([a-z ]+) -->\n\n((?:\|.*\n)+)", table, page)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        "python -m mpclib.study.paper", description="Renews the tables of docs/paper.md."
    )
    parser.add_argument(
        "--qd-file", metavar="FILE", help="NIST's room_10x19x3.json; without it, its column is kept"
    )
    parser.add_argument(
        "--jobs", type=int, default=-1, help="processes; default: one for each core"
    )
    given, root = parser.parse_args(arguments), project_root()
    page = root / "docs" / "paper.md"
    try:
        nist = measure(root, given.qd_file, given.jobs) if given.qd_file else None
        room = measure(root, jobs=given.jobs)
        write_text(page, renewed(page.read_text(encoding="utf-8"), room, nist))
    except (ValueError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
