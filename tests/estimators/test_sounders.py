"""Sounders other than the paper's: each estimate against the truth and the bound, and what cannot be observed."""

from dataclasses import replace

import numpy as np
import pytest

from mpclib import (
    Measurement,
    Options,
    Paths,
    Pattern,
    Sounder,
    Transmitter,
    clean,
    planar_sounder,
    respond,
    rimax,
    sage,
    simulate,
)
from mpclib.evaluation import cramer_rao
from mpclib.model.geometry import direction, planar_positions, wrap_centred
from mpclib.model.orientation import view_axes
from mpclib.operators.beamspace import power_profile
from mpclib.operators.synthesis import complex_normal
from mpclib.operators.words import describe

TONES_HZ = 28e9 + 20e6 * np.arange(-12, 13)
HALF_WAVE_M = 299_792_458.0 / 56e9
AZIMUTH, ELEVATION = np.arange(0.0, 360, 6), np.arange(-87.0, 90, 6)
AHEAD = direction(AZIMUTH[:, None], ELEVATION)[..., 0]
TRUTH = Paths.from_db(
    [8.0, 21.0, 37.0],
    [10.0, 335.0, 40.0],
    [15.0, -20.0, 5.0],
    [-85, -90, -95],
    [0, 100, 200],
    departure_azimuth_deg=[170.0, 215.0, 140.0],
    departure_elevation_deg=[-10.0, 25.0, 0.0],
    doppler_hz=[120.0, -310.0, 15.0],
)
POLARISED = replace(
    TRUTH,
    amplitude=TRUTH.amplitude * [1, 0.02, 1],
    cross_amplitude=0.4j * TRUTH.amplitude,
    h_amplitude=-TRUTH.amplitude,
    h_cross_amplitude=0.3 * TRUTH.amplitude,
)
QUANTITIES = [("delay", "ns"), ("doppler", "hz"), ("gain", "db")] + [
    (end + angle, "deg") for end in ("", "departure_") for angle in ("azimuth", "elevation")
]
ALL = pytest.mark.parametrize("estimator", [clean, sage, rimax])


def pattern(co, cross=None):
    return Pattern.from_samples(AZIMUTH, ELEVATION, [28e9], co, cross)


def slanted(*slants_deg):
    parts = (np.multiply.outer(f(np.deg2rad(slants_deg)), 1.2 + AHEAD)[..., None] for f in (np.cos, np.sin))
    return pattern(*parts)


HORN = pattern(5 * np.exp(10 * (AHEAD - 1)))


def panel(size, poses, element, ports=1, spacing_m=4.5e-3):
    """The fields that a `Sounder` and a `Transmitter` have in common, for a grid in each pose."""
    local_m = planar_positions(*size, spacing_m, 0.0).reshape(-1, 3).repeat(ports, axis=0)
    angles = dict(zip(("rotation_deg", "tilt_deg", "roll_deg"), np.transpose(poses), strict=True))
    index = np.arange(len(local_m)) % ports
    return {"position_m": local_m @ view_axes(np.array(poses)), "pattern": element, "pattern_index": index, **angles}


def drum():
    """Patches round a cylinder, behind cables of 1 ns, whose lobes narrow over the band."""
    outward, tones_hz = direction(np.arange(24) // 2 * 30.0, 0.0), np.linspace(27.7e9, 28.3e9, 13)
    position_m = 0.01 * outward + np.outer(np.arange(24) % 2 - 0.5, [0, 0, 5e-3])
    facing = np.einsum("nx,aex->nae", outward, direction(AZIMUTH[:, None], ELEVATION))[..., None]
    samples = (1 + facing * (1 + (tones_hz - 28e9) / 2e9)) * np.exp(-2e-9j * np.pi * (tones_hz - 28e9))
    return Sounder(TONES_HZ, position_m[None], [0], Pattern.from_samples(AZIMUTH, ELEVATION, tones_hz, samples))


def pointings(azimuths, tilts):
    return [(azimuth, tilt, 0) for azimuth in azimuths for tilt in tilts]


LOBE, FLAT = pattern(1.2 + AHEAD), pattern(1 + 0 * AHEAD)
FACING = panel((4, 4), [(0, 0, 0)], FLAT)
RX_POINTINGS, TX_POINTINGS = pointings(range(-50, 51, 25), [-20, 20]), pointings(range(130, 231, 25), [-20, 20])
SOUNDERS = {
    "tilted": Sounder(TONES_HZ, **panel((5, 4), [(20, 30, -25), (140, -20, 40), (260, 10, 90)], LOBE)),
    "horn": Sounder(TONES_HZ, **panel((1, 1), pointings(range(0, 360, 30), [-30, 0, 30]), HORN)),
    "drum": drum(),
    "mimo": Sounder(TONES_HZ, **FACING, transmitter=Transmitter(**panel((3, 3), [(180, -15, 10)], LOBE))),
    "moving": Sounder(TONES_HZ, **FACING, time_s=5 + 1e-3 * np.array([0, 1, 2, 3, 5, 6, 7.2])),
    "horn to horn": Sounder(
        TONES_HZ,
        **panel((1, 1), RX_POINTINGS * 10, HORN),
        transmitter=Transmitter(**panel((1, 1), np.repeat(TX_POINTINGS, 10, axis=0), HORN)),
    ),
    "both ends turn": Sounder(
        TONES_HZ,
        **panel((4, 4), [(-30, 0, 0), (40, 0, 0)], LOBE),
        transmitter=Transmitter(**panel((3, 3), [(150, 0, 0), (220, 0, 0)], LOBE)),
    ),
    "polarised": Sounder(
        TONES_HZ,
        **panel((3, 3), [(0, 10, 5)], slanted(45, -45), ports=2),
        transmitter=Transmitter(**panel((2, 2), [(180, -8, 20)], slanted(0, 90), ports=2)),
    ),
}


def said(estimate, words):
    return any(words in warning for warning in estimate.warnings)


def errors_in_bounds(truth, found, sounder):
    """For each quantity that the sounder measures, the errors and the reported deviations, over the bound."""
    found, bound = found[np.argsort(found.delay_ns)], cramer_rao(truth, sounder)
    assert len(found) == len(truth)
    for name, unit in QUANTITIES:
        if (least := getattr(bound, f"{name}_std_{unit}")) is not None:
            error = getattr(found, f"{name}_{unit}") - getattr(truth, f"{name}_{unit}")
            yield name, wrap_centred(error, 360) / least, getattr(found, f"{name}_std_{unit}") / least


@ALL
@pytest.mark.parametrize("name", SOUNDERS)
def test_each_estimator_reaches_the_bound(name, estimator):
    sounder, truth = SOUNDERS[name], POLARISED if name == "polarised" else TRUTH
    measurement = simulate(truth, sounder)
    estimate = estimator(measurement, Options(model="wideband", max_paths=3 if estimator is clean else None))
    for quantity, error, deviation in errors_in_bounds(truth, estimate.paths, sounder):
        assert abs(error).max() < (100 if estimator is clean else 4), quantity  # CLEAN keeps its neighbours' bias
        assert estimator is clean or (0.7 < deviation.min() <= deviation.max() < 1.6), quantity
    rebuilt = respond(estimate.paths, sounder)
    np.testing.assert_allclose(estimate.residual, measurement.response - rebuilt, atol=0.1 * sounder.noise_power**0.5)
    assert estimate.residual_over_noise_db < (3 if estimator is clean else 0.3)


def test_departure_and_doppler_scatter_as_the_bound_says():
    sounder = replace(SOUNDERS["mimo"], frequency_hz=TONES_HZ[::2], time_s=1e-3 * np.arange(4))
    truth = TRUTH[:1].scaled(0.03)
    runs = [rimax(simulate(truth, sounder, seed=seed), Options(model="wideband")).paths for seed in range(12)]
    errors = [error for paths in runs for _, error, _ in errors_in_bounds(truth, paths, sounder)]
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(1, abs=0.2)


def test_all_four_amplitudes_come_back_and_rank_the_paths_by_their_total():
    found = rimax(simulate(POLARISED, SOUNDERS["polarised"])).paths
    for name in ("amplitude", "cross_amplitude", "h_amplitude", "h_cross_amplitude"):
        np.testing.assert_allclose(getattr(found, name), getattr(POLARISED, name), atol=2e-7)


def test_a_path_too_weak_for_any_one_transmit_element_is_found():
    sounder = SOUNDERS["mimo"]
    truth = TRUTH[:1].scaled(1 / np.linalg.norm(respond(TRUTH[:1], sounder)) * np.sqrt(60 * sounder.noise_power))
    assert rimax(simulate(truth, sounder)).paths.departure_azimuth_deg == pytest.approx([170], abs=10)
    assert not len(rimax(simulate(truth.scaled(1e-3), sounder)).paths)


@pytest.mark.parametrize("apart", [{"departure_azimuth_deg": [150, 200]}, {"doppler_hz": [-200, 150]}])
def test_paths_that_differ_only_in_departure_or_in_doppler_are_two(apart):
    sounder = replace(SOUNDERS["mimo"], time_s=1e-3 * np.arange(4))
    found = rimax(simulate(replace(TRUTH[[0, 0]], **apart), sounder)).paths
    ((name, values),) = apart.items()
    assert np.sort(getattr(found, name)) == pytest.approx(values, abs=1)


@pytest.mark.parametrize(
    "options",
    [
        Options(local_grid=4, max_paths=3),
        Options(fov_check=True, regions=3, beamspace_db=40),
        Options(model="spherical", dmc="angle-delay"),
    ],
)
@pytest.mark.parametrize("name", ["horn", "polarised"])
def test_the_other_options_work_on_these_sounders(name, options):
    found = rimax(simulate(POLARISED, SOUNDERS[name]), options, start=POLARISED[:1]).paths
    assert np.sort(found.delay_ns) == pytest.approx(TRUTH.delay_ns, abs=0.2)


def test_a_horn_that_turns_in_azimuth_alone_reports_no_elevation():
    sounder = Sounder(TONES_HZ, **panel((1, 1), pointings(range(0, 360, 20), [0]), HORN))
    estimate = rimax(simulate(replace(TRUTH, azimuth_deg=[10, 200, 300], elevation_deg=[0, 5, 0]), sounder))
    assert estimate.paths.azimuth_deg == pytest.approx([10, 200, 300], abs=0.2)
    assert not estimate.paths.elevation_deg.any() and np.isinf(estimate.paths.elevation_std_deg).all()
    assert said(estimate, "no elevation")


def test_the_profile_of_a_horn_scan_peaks_at_the_path():
    profile = power_profile(simulate(TRUTH[:1], SOUNDERS["horn"]))
    assert profile.azimuth_deg[profile.over("azimuth").argmax()] == 10


def test_a_transmit_line_and_a_single_snapshot_say_what_they_cannot_measure():
    sounder = Sounder(TONES_HZ, **FACING, transmitter=Transmitter(**panel((4, 1), [(180, 0, 0)], FLAT)), time_s=[2.0])
    estimate = rimax(simulate(TRUTH, sounder))
    found, across = estimate.paths, direction(TRUTH.departure_azimuth_deg, TRUTH.departure_elevation_deg)[:, 1]
    assert direction(found.departure_azimuth_deg, 0.0)[:, 1] == pytest.approx(across, abs=3e-3)
    assert not found.departure_elevation_deg.any() and not found.doppler_hz.any()
    assert np.isinf([found.departure_elevation_std_deg, found.doppler_std_hz]).all()
    assert said(estimate, "For departures, a horizontal line") and said(estimate, "no Doppler")


@pytest.mark.parametrize(("slant_deg", "words"), [(90, ""), (45, "one amplitude stands for both")])
def test_one_slanted_port_gives_one_amplitude(slant_deg, words):
    sounder = Sounder(TONES_HZ, **panel((4, 4), [(0, 0, 0)], slanted(slant_deg)))
    estimate = rimax(simulate(POLARISED[:1], sounder))
    theta, phi = POLARISED.amplitude[0], POLARISED.cross_amplitude[0]
    found = [*estimate.paths.amplitude, *estimate.paths.cross_amplitude]
    assert found == pytest.approx([0, phi] if slant_deg == 90 else [theta + phi, 0], abs=2e-7)
    assert said(estimate, words) and (slant_deg == 45 or np.isinf(estimate.paths.gain_std_db).all())


@pytest.mark.parametrize("spacing", [1.0, 0.98])
@pytest.mark.parametrize(("roll_deg", "end"), [(0, ""), (35, ""), (0, "departure_")])
def test_a_wave_along_a_half_wavelength_line_comes_from_the_right_end(roll_deg, end, spacing):
    line = panel((8, 1), [(0, 0, roll_deg)], FLAT, spacing_m=spacing * HALF_WAVE_M)
    sounder = Sounder(TONES_HZ, **(FACING if end else line), transmitter=Transmitter(**line) if end else None)
    for side in (1, -1):
        truth = replace(TRUTH[:1], **{f"{end}azimuth_deg": 90 * side, f"{end}elevation_deg": roll_deg * side})
        for seed in range(2):
            found = rimax(simulate(truth, sounder, seed=seed), Options(model="wideband")).paths
            assert getattr(found, f"{end}azimuth_deg") == pytest.approx([90 * side % 360], abs=10)


def test_without_bandwidth_to_tell_the_ends_apart_endfire_has_no_confident_angle():
    sounder = Sounder(TONES_HZ, **panel((8, 1), [(0, 0, 0)], FLAT, spacing_m=HALF_WAVE_M))
    measurement = simulate(Paths.from_db(20, 90, 0, -85), sounder, "narrowband")
    assert np.isinf(rimax(measurement, Options(model="narrowband")).paths.azimuth_std_deg).tolist() == [True]


def test_a_search_too_large_for_the_memory_is_refused_against_its_limit(monkeypatch):
    grid = planar_sounder(2, 2.0, rotation_deg=[0.0])
    spread_m = np.random.default_rng(0).uniform(-2.5, 2.5, (1, 28, 3))
    sparse = replace(grid, position_m=np.hstack([grid.position_m.reshape(1, 4, 3), spread_m]))
    for work in (rimax, power_profile):
        with pytest.raises(ValueError, match=r"directions .* the limit is 4 GB: .* MPCLIB_SEARCH_GB"):
            work(simulate(TRUTH[:1], sparse, "narrowband"))
    monkeypatch.setenv("MPCLIB_SEARCH_GB", "0.0001")
    with pytest.raises(ValueError, match=r"the limit is 0\.0001 GB"):
        rimax(simulate(TRUTH[:1], grid))


@pytest.mark.parametrize("model", ["narrowband", "wideband"])
def test_the_data_choose_the_model_although_the_strongest_path_cannot_squint(model):
    sounder = Sounder(3.5e9 + 6e6 * np.arange(-32, 32), **panel((8, 8), [(0, 0, 0)], FLAT, spacing_m=0.043))
    truth = Paths.from_db([20, 45, 70, 110], [0, 35, 320, 15], [0, -20, 10, 30], [-90, -93, -95, -115])
    estimate = rimax(simulate(truth, sounder, model), Options(model="auto"))
    assert (estimate.model, len(estimate.paths)) == (model, 4)


CALIBRATED = {name: SOUNDERS[name] for name in ("mimo", "polarised", "horn", "moving")}
CALIBRATED["split band"] = replace(SOUNDERS["tilted"], tone_gain=abs(np.arange(25) - 11) > 3)


@pytest.mark.parametrize("flaw", ["tone_gain", "element_gain"])
@pytest.mark.parametrize("name", CALIBRATED)
def test_the_instrument_is_calibrated_and_only_if_it_needs_to_be(name, flaw):
    sounder, truth = CALIBRATED[name], POLARISED if name == "polarised" else TRUTH
    rng, elements = np.random.default_rng(0), sounder.position_m.shape[:-1]
    gains = {
        "tone_gain": sounder.live_tones * (1 + 0.08 * np.exp(-0.8j * np.arange(25))),
        "element_gain": 1 + 0.07 * complex_normal(rng, elements),
    }
    response = simulate(truth, replace(sounder, **{flaw: gains[flaw]})).response
    estimate = rimax(Measurement(response, sounder))
    assert np.sort(estimate.paths.delay_ns) == pytest.approx(truth.delay_ns, abs=0.1)
    assert flaw in estimate.calibration.corrections and estimate.residual_over_noise_db < 0.3
    left = response - respond(estimate.paths, estimate.sounder)
    live = np.broadcast_to(sounder.live_tones[:, None], sounder.flatten(left).shape)
    np.testing.assert_allclose(estimate.residual, left * sounder.unflatten(live), atol=0.1 * sounder.noise_power**0.5)
    assert rimax(simulate(truth, sounder)).calibration is None


@pytest.mark.parametrize("name", ["mimo", "both ends turn"])
def test_the_transmit_elements_are_calibrated(name):
    sounder, gain = SOUNDERS[name], 1 + 0.07 * complex_normal(np.random.default_rng(0), (9,))
    response = simulate(TRUTH, sounder).response * gain[..., None, None]
    actual = replace(sounder, transmitter=replace(sounder.transmitter, element_gain=gain))
    np.testing.assert_allclose(respond(TRUTH, actual), respond(TRUTH, sounder) * gain[..., None, None], atol=1e-12)
    estimate = rimax(Measurement(response, sounder))
    assert np.sort(estimate.paths.delay_ns) == pytest.approx(TRUTH.delay_ns, abs=0.1)
    assert list(estimate.calibration.corrections) == ["tx_element_gain"]
    left = response - respond(estimate.paths, estimate.sounder)
    assert np.mean(abs(left) ** 2) < 1.1 * sounder.noise_power


def test_a_small_grid_that_leans_is_not_taken_for_a_finer_upright_one():
    sounder = Sounder(TONES_HZ, **panel((2, 2), [(172, -6, 12)], FLAT, spacing_m=HALF_WAVE_M))
    assert describe(sounder).startswith("2 x 2 grid, 5.353 mm apart;")
