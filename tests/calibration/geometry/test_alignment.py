import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from misplaced import LINE, SIGMA, XY, X, changed, chi2, misplaced, planes_at, read, spoiled
from scipy.optimize import least_squares

from trackfit.calibration.geometry.placement import (
    KEYS,
    OFFSET,
    SCALE,
    TILT,
    Z_SHIFT,
    placed,
    placement,
    residual_derivatives,
)
from trackfit.calibration.geometry.precise import align, placement_errors
from trackfit.calibration.geometry.readings import Readings
from trackfit.calibration.geometry.rough import align_roughly
from trackfit.detector import Geometry
from trackfit.trajectory import cross

GEOMETRIES = {
    "x": X,
    "flipped": planes_at(LINE, [0, 180]),
    "xy": XY,
    "stereo": planes_at(np.repeat(LINE[:3], 3) + np.tile([0, 8, 16], 3), [0, 5, -5]),
    "three views": planes_at([0, 0, 0], [0, 90, 225]),
    "field": planes_at(LINE, field=1.0),
    "scattering": planes_at(LINE, each={"scattering": 3e-4}),
    "steep": changed(planes_at(LINE, each={"scattering": 1e-4}), tilt=[66, -30, 0]),
    "24 planes": planes_at(20.0 * np.arange(24), each={"scattering": 1e-4}),
}
ONLY_Z = (0, 2, 0, 0, 0, 0)


def without_line(values, z=LINE):
    return values - np.polyval(np.polyfit(z, values, 1), z)


@given(st.integers(0, 10**6))
def test_the_derivatives_of_the_residuals_agree_with_finite_differences(seed):
    rng = np.random.default_rng(seed)
    model = misplaced(planes_at(LINE, [0, 90, 30], field=1.0), rng, (1, 2, 90, 60, 60, 0.2))
    geometry = Geometry(model)
    parameters = rng.normal(0, [5, 0.02, 5, 0.02, 1e-5], (4, 5)).T
    crossing = cross(geometry, parameters)
    hits = Readings.from_u(geometry, crossing.u.T, 1.0)
    for step, derivative in zip(
        1e-7 * np.eye(6), residual_derivatives(geometry, crossing).T, strict=True
    ):
        other = Geometry(placed(model, placement(model) + step))
        change = hits.u(other).T - cross(other, parameters).u
        assert change / 1e-7 == pytest.approx(derivative, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("name", GEOMETRIES)
def test_one_call_restores_the_residuals_despite_holes_and_outliers(name):
    rng, nominal = np.random.default_rng(1), GEOMETRIES[name]
    true = misplaced(nominal, rng)
    aligned = align(nominal, spoiled(read(true, 1500, rng), rng), nominal)
    fresh = read(true, 1000, rng)
    assert chi2(aligned, fresh) == pytest.approx(chi2(true, fresh), abs=0.02)
    assert [(p.z, p.angle) for p in aligned.plane] == [(p.z, p.angle) for p in nominal.plane]
    # Nothing has run along a mode that tracks cannot see, such as a shrinking of all scales.
    moves, faults = (placement(each) - placement(nominal) for each in (aligned, true))
    assert np.all(abs(moves).max(0) <= 3 * abs(faults).max(0))
    again = align(aligned, fresh, aligned)
    assert chi2(again, fresh) == pytest.approx(chi2(aligned, fresh), abs=0.02)


@pytest.mark.parametrize("name", GEOMETRIES)
@pytest.mark.parametrize("divergence", [0.0, 3e-5, 0.004])
def test_a_true_survey_stays_as_it_is(name, divergence):
    rng, true = np.random.default_rng(2), GEOMETRIES[name]
    assert align(true, read(true, 1000, rng, slope=0.01, divergence=divergence), true) == true


@pytest.mark.parametrize("divergence", [0.0, 3e-5])
def test_slopes_that_are_all_error_do_not_move_z_even_with_wrong_weights(divergence):
    rng, nominal = np.random.default_rng(3), X.replace(survey={"z": 1.0})
    tracks = read(changed(X, scattering=5e-5), 20_000, rng, divergence=divergence)
    aligned = align(
        nominal, tracks._replace(variance=tracks.variance * [1, 4, 1, 1, 9, 1]), nominal
    )
    assert abs(placement(aligned)[:, Z_SHIFT]).max() < 0.5
    assert placement_errors(aligned, tracks, nominal)[:, Z_SHIFT] == pytest.approx(1, abs=0.01)


def test_it_agrees_with_a_fit_of_every_track_and_plane_at_once():
    rng, widths = np.random.default_rng(4), np.array([0.1, 1, 0, 2, 0, 0.002])
    nominal = X.replace(survey={"offset": 0.1, "z": 1, "tilt": 2, "scale": 0.002})
    tracks = read(misplaced(nominal, rng, widths), 40, rng, divergence=0.1)

    def pulls(values):
        offset, z, _, tilt, _, scale = (values[:36].reshape(6, 6) * widths).T
        x0, tx = values[36:].reshape(2, -1, 1)
        u = (x0 + tx * (LINE + z)) / (np.cos(np.radians(tilt)) - tx * np.sin(np.radians(tilt)))
        return np.append((tracks.position - (u - offset) / (1 + scale)) / SIGMA, values[:36])

    start = np.append(np.zeros(36), np.polyfit(LINE, tracks.position.T, 1)[::-1])
    expected = least_squares(pulls, start, x_scale="jac").x[:36].reshape(6, 6) * widths
    aligned = align(nominal, tracks, nominal)
    errors = placement_errors(aligned, tracks, nominal)
    assert np.all(abs(placement(aligned) - placement(nominal) - expected) <= errors)
    assert abs(expected[:, Z_SHIFT]).max() > 5 * np.median(errors[:, Z_SHIFT])


def test_the_errors_are_the_scatter_of_the_corrections():
    rng = np.random.default_rng(5)
    true, pulls = misplaced(X, rng, ONLY_Z), []
    for _ in range(15):
        tracks = read(true, 300, rng)
        aligned = align(X, tracks, X)
        miss = (placement(aligned) - placement(true))[:, Z_SHIFT]
        pulls.append(without_line(miss) / placement_errors(aligned, tracks, X)[:, Z_SHIFT])
    assert 0.55 < np.std(pulls) < 1.1


def test_a_fault_in_z_goes_to_z_alone_and_one_in_the_pitch_to_the_scale():
    rng = np.random.default_rng(6)
    shift, stretch = without_line(rng.uniform(-2, 2, 6)), without_line(rng.uniform(-0.08, 0.08, 6))
    for key, fault, error in ((Z_SHIFT, shift, 0.15), (SCALE, stretch, 0.003)):
        change = np.outer(fault, np.eye(6)[key])
        aligned = align(X, read(placed(X, placement(X) + change), 3000, rng), X)
        assert placement(aligned) - placement(X) == pytest.approx(change, abs=error)
        assert not np.delete(placement(aligned) - placement(X), key, axis=1).any()


@pytest.mark.parametrize(
    ("plane", "key", "value"),
    [(0, "z_shift", 25), (2, "z_shift", 1), (0, "scale", 0.5), (2, "scale", 2), (2, "tilt", 25)],
)
def test_one_mistake_in_the_detector_file_stays_in_its_plane(plane, key, value):
    true = changed(X, **{key: np.where(np.arange(6) == plane, value, key == "scale")})
    aligned = align(X, read(true, 1000, np.random.default_rng(14)), X)
    assert placement(aligned) == pytest.approx(placement(true), rel=0.1 / value, abs=1e-9)


@pytest.mark.parametrize("gap", [0.0, 3.0])
def test_the_views_of_a_sensor_move_as_one_unless_they_cannot(gap):
    rng = np.random.default_rng(7)
    shift = np.repeat(rng.uniform(-2, 2, 5), 2) + gap * (np.arange(10) == 5)
    tilt, slant = rng.uniform(-3, 3, (2, 5))
    leans = {"tilt": np.ravel([tilt, slant], "F"), "slant": np.ravel([slant, -tilt], "F")}
    aligned = align(XY, read(changed(XY, z_shift=shift, **leans), 3000, rng), XY)
    x, y = placement(aligned).reshape(5, 2, -1).transpose(1, 2, 0)
    expected = without_line(gap * (np.arange(5) == 2), LINE[:5])
    assert without_line(y[Z_SHIFT] - x[Z_SHIFT], LINE[:5]) == pytest.approx(
        expected, abs=0.1 * gap + 1e-9
    )
    assert y[TILT] == pytest.approx(x[KEYS.index("slant")], abs=1e-9)
    assert abs(y[TILT]).max() > 1


def test_the_survey_fixes_a_key_for_all_planes_or_for_one():
    rng = np.random.default_rng(8)
    planes = [p.replace(survey={"offset": 0}) if p.z in (0, 500) else p for p in X.plane]
    nominal = X.replace(survey={"z": 0, "tilt": 0, "scale": 0}, plane=planes)
    offsets = np.array([0, 0.5, 0.7, 0.4, 0.6, 0])
    tracks = read(changed(X, offset=offsets, z_shift=[0, 1, 0]), 2000, rng)
    aligned = align(roughly(nominal, tracks.take(slice(200)), rng), tracks, nominal)
    assert placement(aligned)[:, OFFSET] == pytest.approx(offsets, abs=0.002)
    assert (aligned.plane[0], aligned.plane[5]) == (nominal.plane[0], nominal.plane[5])
    assert np.array_equal(placement(aligned)[:, 1:], placement(X)[:, 1:])
    fitted = placement_errors(aligned, tracks, nominal) > 0
    assert np.array_equal(fitted, np.outer(offsets > 0, np.eye(6)[OFFSET]))


def test_a_tilt_stays_within_what_a_detector_file_allows():
    nominal = changed(X, tilt=[0, 0, 70, 0, 0, 0])
    planes = [p.model_copy(update={"tilt": 71.0}) if p.tilt else p for p in nominal.plane]
    tracks = read(nominal.model_copy(update={"plane": planes}), 1000, np.random.default_rng(9))
    assert chi2(align(nominal, tracks, nominal), tracks) < 1.3


def test_a_plane_without_hits_stays_and_the_rest_align():
    rng = np.random.default_rng(10)
    tracks = read(changed(X, offset=[0, 0, 0, 0.5, 0, 0]), 500, rng)
    tracks.position[5:, 2] = np.nan
    aligned = align(X, tracks, X)
    assert aligned.plane[2] == X.plane[2]
    assert chi2(aligned, tracks.take(slice(5, None))) < 1.1


def roughly(nominal, tracks, rng, particles=1, pixels=False):
    """Events of so many particles, and a hit of noise in each plane."""
    planes = len(nominal.plane)
    u = tracks.u(Geometry(nominal)).reshape(-1, particles, planes)
    if particles > 1:
        u = np.concatenate([u, rng.uniform(-20, 20, (len(u), 1, planes))], axis=1)
    event, source, plane = np.nonzero(np.isfinite(u))
    cluster = source * planes + plane // 2 if pixels else None
    return align_roughly(
        nominal, event, plane.astype(np.int32), u[np.isfinite(u)], event >= 0, cluster
    )[0]


@pytest.mark.parametrize(("z", "count"), [(LINE, 0), (LINE, 3), ([0, 100], 100), ([0], 100)])
def test_without_constraints_nothing_moves(z, count):
    rng, nominal = np.random.default_rng(11), planes_at(z)
    tracks = read(misplaced(nominal, rng), count, rng)
    assert align(nominal, tracks, nominal) == roughly(nominal, tracks, rng) == nominal


@pytest.mark.parametrize(
    ("name", "offset", "scale", "particles", "beam"),
    [
        ("x", 5, 0.002, 6, {}),
        ("flipped", 1, 0.002, 3, {"slope": 0.02, "divergence": 0.02}),
        ("xy", 1, 0.002, 1, {}),
        ("xy", 3, 0.08, 2, {"divergence": 0.001}),
        ("stereo", 1, 0.002, 3, {}),
        ("three views", 1, 0.002, 2, {}),
        ("field", 1, 0.002, 3, {}),
        ("steep", 2, 0.002, 2, {}),
    ],
)
def test_rough_alignment_needs_no_clean_event(name, offset, scale, particles, beam):
    rng, nominal = np.random.default_rng(12), GEOMETRIES[name]
    true = misplaced(nominal, rng, (offset, 2, 0.5, 3, 3, scale))
    rough = roughly(nominal, read(true, 300 * particles, rng, **beam), rng, particles, offset == 3)
    assert chi2(rough, read(true, 500, rng, **beam)) < 2 * chi2(true, read(true, 500, rng, **beam))


def test_rough_alignment_of_sensors_side_by_side():
    rng = np.random.default_rng(13)
    nominal = changed(planes_at(np.repeat(LINE, 2)), offset=[-10, 10]).with_sensor("s", strips=400)
    true = misplaced(nominal, rng, (1, 1, 0, 0, 0, 0))

    def on_sensors(count):
        tracks = read(true, count, rng, width=36)
        return tracks._replace(
            position=np.where(abs(tracks.position) < 10, tracks.position, np.nan)
        )

    rough, fresh = roughly(nominal, on_sensors(1500), rng, 3), on_sensors(500)
    assert chi2(rough, fresh.overdetermined(Geometry(true))) < 2
