import numpy as np
import pytest
from misplaced import LINE, SIGMA, XY, X, changed, planes_at, read
from scipy.linalg import null_space
from scipy.stats import multivariate_normal, multivariate_t

from trackfit.calibration.geometry import notes
from trackfit.calibration.geometry.scattering import estimate_scattering
from trackfit.calibration.geometry.tails import (
    STRAY_SCALE,
    STRAY_SHARE,
    KinkLikelihood,
    estimate_tails,
)
from trackfit.detector import Geometry


def with_scattering(model, tracks):
    return estimate_scattering(model, tracks, model)


def with_tails(model, tracks):
    return estimate_tails(with_scattering(model, tracks), tracks, model)


def kinks_of(model):
    return np.array([plane.scattering for plane in model.plane])


@pytest.mark.parametrize(
    ("model", "stated"), [(X, 0.5), (X, 2.0), (XY, 1.0), (X.replace(field=1.0), 2.0)]
)
def test_it_is_found_whatever_the_stated_hit_errors(model, stated):
    tracks = read(changed(model, scattering=2e-4), 8000, np.random.default_rng(1))
    fitted = with_scattering(model, tracks._replace(variance=tracks.variance * stated**2))
    assert kinks_of(fitted) == pytest.approx(2e-4, rel=0.15)


def test_one_thick_plane_stands_out_among_holes_and_outliers():
    rng, kinks = np.random.default_rng(2), np.array([2, 2, 8, 2, 2, 2]) * 1e-4
    tracks = read(changed(X, scattering=kinks), 10_000, rng)
    tracks.position[rng.random(tracks.position.shape) < 0.03] = np.nan
    tracks.position[rng.random(tracks.position.shape) < 0.01] += 2.0
    assert kinks_of(with_scattering(X, tracks)) == pytest.approx(kinks, rel=0.2)


def test_understated_and_heavy_tailed_hit_errors_are_no_scattering_and_no_tails():
    rng = np.random.default_rng(3)
    errors = SIGMA * rng.standard_t(3, (4000, 6))
    tracks = read(X, 4000, rng)
    tracks.position[:] += errors
    assert not kinks_of(with_scattering(changed(X, scattering=1e-4), tracks)).any()
    tracks = read(changed(X, scattering=3e-4), 4000, rng)
    tracks.position[:] += errors
    fitted = with_tails(X, tracks)
    assert fitted.kinks == X.kinks
    assert kinks_of(fitted).mean() == pytest.approx(3e-4, rel=0.1)


def test_hit_errors_that_are_wrong_each_by_its_own_factor_are_no_scattering():
    rng = np.random.default_rng(11)
    tracks = read(X, 4000, rng)
    tracks.variance[:] *= rng.choice([0.5, 2.0, 8.0], tracks.variance.shape)
    assert not kinks_of(with_scattering(X, tracks)).any()
    assert not list(notes.missing_scattering(X, tracks))


def test_stated_material_layers_and_air_are_not_counted_twice():
    tables = {"air": True, "beam": {"momentum": 3.0}, "passive": [{"z": 250, "material": 0.01}]}
    stated = planes_at(LINE, each={"material": 0.002}, **tables)
    tracks = read(changed(stated, scattering=3e-4), 8000, np.random.default_rng(4))
    fitted = with_tails(stated, tracks)
    assert kinks_of(fitted) == pytest.approx(3e-4, rel=0.15)
    assert fitted.passive == stated.passive


@pytest.mark.parametrize(
    "kinks", [{"tail_fraction": 0.03, "tail_width": 6}, {"spread": 0.4}], ids=["tails", "spread"]
)
def test_the_shape_of_the_kinks_is_found_with_their_whole_rms(kinks):
    true = changed(X, scattering=4e-4).replace(kinks=kinks)
    tracks = read(true, 6000, np.random.default_rng(5))
    fitted = with_tails(X, tracks)
    assert kinks_of(fitted).mean() == pytest.approx(4e-4, rel=0.08)
    assert fitted.kinks.core_variance == pytest.approx(true.kinks.core_variance, rel=0.15)
    assert fitted.kinks.spread == pytest.approx(true.kinks.spread, abs=0.06)


def test_planes_at_one_z_each_have_their_own_hard_scatters():
    true = changed(XY, scattering=4e-4).replace(kinks={"tail_fraction": 0.02, "tail_width": 8})
    fitted = with_tails(XY, read(true, 3000, np.random.default_rng(12)))
    assert fitted.kinks.tail_fraction == pytest.approx(0.02, rel=0.3)
    assert fitted.kinks.tail_width == pytest.approx(8, rel=0.2)


def test_the_likelihood_of_the_kinks_is_the_sum_over_its_cases():
    geometry = Geometry(planes_at(LINE, [0, 90, 30], each={"scattering": 2e-4}))
    tracks = read(geometry.detector, 5, np.random.default_rng(6), divergence=1e-4)
    null = null_space(geometry.design.T)
    arms = 2e-4 * np.einsum("pn,psk->snk", null, geometry.lever_arms()[:, :-1])
    kinks, hits = arms @ arms.mT, SIGMA**2 * null[:, None] * null[..., None]
    usual, none = 2 * hits.sum(0) + 0.5 * kinks.sum(0), 0.98**6 * 0.9**5
    shares = (1 - none) * np.log([0.9, 0.98]) / np.log(none)
    cases = [(none, 0), *((shares[0], 0.5 * 15 * k) for k in kinks)]
    cases += [(shares[1], 2 * 8 * hit) for hit in hits]
    y, stated = tracks.position @ null, hits.sum(0) + kinks.sum(0)
    density = sum(share * multivariate_normal(cov=usual + more).pdf(y) for share, more in cases)
    density += STRAY_SHARE * multivariate_t(shape=STRAY_SCALE**2 * stated, df=1).pdf(y)
    values = np.array([np.log(2), np.log(0.5), 0.02, np.log(9), 0.1, np.log(16), 0])
    expected = np.log(density / multivariate_normal(cov=stated).pdf(0 * y))
    assert KinkLikelihood(geometry, tracks)(values) == pytest.approx(expected, abs=1e-3)


def test_three_planes_lean_on_the_stated_errors_and_say_so():
    model, rng = planes_at(LINE[:3]), np.random.default_rng(7)
    tracks = read(changed(model, scattering=1e-3), 3000, rng)
    assert kinks_of(with_scattering(model, tracks)) == pytest.approx(1e-3, rel=0.1)
    assert "cannot separate" in next(notes.fitted_scattering(model, tracks)).text
    slight = changed(model, scattering=2e-5)
    assert with_scattering(slight, read(slight, 3000, rng)) == slight


def test_scattering_is_named_even_if_the_planes_errors_have_taken_it_up():
    rng, wider = np.random.default_rng(10), np.array([4, 1, 1.3, 1.3, 1, 4])
    tracks = read(changed(X, scattering=1e-4), 3000, rng)
    (note,) = notes.missing_scattering(X, tracks._replace(variance=tracks.variance * wider))
    assert float(note.text.split()[4]) == pytest.approx(100, rel=0.15)
    # Outer planes that really are worse are no scattering.
    tracks = read(X, 3000, rng)
    tracks.position[:] += rng.normal(0, SIGMA * np.sqrt(wider - 1), (3000, 6))
    assert not list(notes.missing_scattering(X, tracks._replace(variance=tracks.variance * wider)))


def test_scattering_that_is_neither_stated_nor_fitted_is_named():
    true = changed(planes_at(LINE[:4]), scattering=3e-4)
    tracks = read(true, 2000, np.random.default_rng(8))
    assert "--scattering" in next(notes.missing_scattering(planes_at(LINE[:4]), tracks)).text
    assert not [*notes.missing_scattering(true, tracks), *notes.fitted_scattering(true, tracks)]


@pytest.mark.parametrize(("z", "angles", "count"), [([0, 0, 0], [0, 90, 225], 600), (LINE, 0, 10)])
def test_where_it_cannot_be_measured_nothing_changes(z, angles, count):
    model = planes_at(z, angles, each={"scattering": 3e-4})
    tracks = read(model, count, np.random.default_rng(9))
    assert with_tails(model, tracks) == model
