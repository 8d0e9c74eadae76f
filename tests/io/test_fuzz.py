"""A damaged file is either read or refused in one line. MPCLIB_FUZZ sets the number of trials for a longer run."""

import json
import os
import re
import struct
import warnings

import numpy as np
import pytest
import scipy.io

from mpclib import Paths
from mpclib.io import InputError, InputWarning, Reading, read_measurement, read_paths, read_pattern, write_paths

TRIALS = int(os.environ.get("MPCLIB_FUZZ", 150))
TOKENS = [
    b"",
    b"nan",
    b"-inf",
    b"1e999",
    b"1e300",
    b"0",
    b"-1",
    b"null",
    b"[]",
    b"{}",
    b'"',
    b'"a"',
    b"true",
    b"9" * 400,
]
TOKENS += [b",", b";", b"\n", b"\0", b"#", b"[", b"\xff\xfe", b"\t", b"1,5", b"[[1]]"]


def damage(content, rng):
    for _ in range(rng.integers(1, 4)):
        start, stop = np.sort(rng.integers(len(content) + 1, size=2))
        words = list(re.finditer(rb'"[^"]*"|\[[^][]*]|[-+.\w]+', content))
        kind = rng.integers(8)
        if kind < 4 and words:
            (start, stop), filling = words[rng.integers(len(words))].span(), TOKENS[rng.integers(len(TOKENS))]
        elif kind < 6:
            stop, filling = start + 1, rng.bytes(1)
        else:
            stop, filling = (stop, content[start:stop] * 2) if kind == 6 else (rng.choice([stop, len(content)]), b"")
        content = content[:start] + filling + content[stop:]
    return content


@pytest.fixture
def readers(tmp_path, make_arrays):
    """Small sound files, and the call that reads each."""
    paths = Paths.from_db([1.5, 2.5], 10, -20, [-70, -80], cross_amplitude=[0, 1], distance_m=[np.inf, 2])
    write_paths(tmp_path / "paths.csv", paths)
    write_paths(tmp_path / "qd.json", paths)
    grid = [f"{az};{el};{f};1,5;0" for az in (0, 120, 240) for el in (-90, 0, 90) for f in (27, 29)]
    (tmp_path / "pattern.csv").write_text("\n".join(["az;el;freq_ghz;co_db;co_deg", *grid]))
    rows = np.column_stack([[27.0, 28.0, 29.0], np.full((3, 8), 0.5)])
    np.savetxt(tmp_path / "p1.s2p", rows, "%g", header="GHz S RI R 50")
    (tmp_path / "p2.s2p_binary").write_bytes(struct.pack("<II", 3, 9) + rows.tobytes())
    (tmp_path / "positions.csv").write_text("file,x,y,z\np1,0,0,0\np2,3.75,0,0\n")
    (tmp_path / "bare.csv").write_text("# mm\n0,0,0\n3.75,0,0\n")
    names = ("p1.s2p", "p2.s2p_binary")
    entries = [{"filename": name, "position": [x, 0, 0, 0, 0, 0], "units": "mm"} for x, name in enumerate(names)]
    meta = {"metafile_version": 2, "working_directory": "C:\\a", "measurements": entries}
    (tmp_path / "metafile.json").write_text(json.dumps(meta))
    arrays = make_arrays(rotations=[0.0], tones=2, side=2)
    np.savez(tmp_path / "cube.npz", **arrays)
    scipy.io.savemat(tmp_path / "cube.mat", {"scan": arrays, "note": "text", "cell": np.array([1, "a"], object)})
    return {
        **dict.fromkeys(["paths.csv", "qd.json"], read_paths),
        **dict.fromkeys(["metafile.json", "cube.npz", "cube.mat"], read_measurement),
        **dict.fromkeys(names, lambda _: read_measurement(tmp_path)),
        **dict.fromkeys(
            ["positions.csv", "bare.csv"], lambda file: read_measurement(tmp_path, Reading(positions=file))
        ),
        "pattern.csv": read_pattern,
    }


@pytest.mark.parametrize(
    "name",
    "paths.csv qd.json pattern.csv positions.csv bare.csv metafile.json p1.s2p p2.s2p_binary cube.npz cube.mat".split(),  # noqa: SIM905
)
def test_damaged_files(tmp_path, readers, name):
    file, rng, refusals = tmp_path / name, np.random.default_rng(list(name.encode())), 0
    sound = file.read_bytes()
    readers[name](file)
    for _ in range(TRIALS):
        file.write_bytes(damage(sound, rng))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                readers[name](file)
            except InputError as error:
                assert str(error).startswith(str(tmp_path)) and "\n" not in str(error)
                refusals += 1
        assert all(issubclass(one.category, InputWarning) for one in caught), caught[0]
    assert refusals > TRIALS / 5
