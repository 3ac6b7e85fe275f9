"""Strips of unequal width and reversed numbering, from the detector file to the fitted tracks."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import trackfit
from trackfit.detector import Geometry, Sensor, detector_text, parse_detector
from trackfit.detector.strips import StripLayout
from trackfit.simulation.events import simulate_hits

STRIPS = 512
WIDTHS = st.dictionaries(st.integers(0, 19), st.floats(0.02, 0.5))


@given(WIDTHS)
def test_positions_against_strips_laid_side_by_side(stated):
    layout = StripLayout(Sensor(pitch=0.1, strips=20, strip_widths=stated))
    widths = np.array([stated.get(strip, 0.1) for strip in range(20)])
    borders, strip = np.append(0, widths.cumsum()) - widths.sum() / 2, np.arange(20)
    assert layout.width == pytest.approx(widths.sum())
    np.testing.assert_allclose(layout.strip_width(strip), widths)
    np.testing.assert_allclose(layout.position(strip + 0.25), borders[1:] - widths / 4, atol=1e-12)
    anywhere = np.linspace(-3, 23, 101)
    np.testing.assert_allclose(layout.strip_at(layout.position(anywhere)), anywhere, atol=1e-9)
    on_even_grid = (strip[:-1] + 0.5 - 9.5) * 0.1  # of a cluster of two strips
    moved = on_even_grid + layout.cluster_displacement(strip[:-1], strip[1:])
    np.testing.assert_allclose(moved, borders[1:-1], atol=1e-12)


def telescope(sensor="", plane="", beam=""):
    """Six planes, of which the third has the sensor `odd` and the keys `plane`."""
    keys = f"pitch = 0.05\nstrips = {STRIPS}\nthickness = 0.3\nnoise = 4\nlorentz_angle = 2\n"
    text = f"[beam]\n{beam}\n[sensor.usual]\n{keys}[sensor.odd]\n{keys}{sensor}\n"
    for k in range(6):
        own = f'sensor = "odd"\noffset = 0.3\n{plane}' if k == 2 else 'sensor = "usual"'
        text += f"[[plane]]\nz = {20 * k}\n{own}\n"
    return parse_detector(text, "telescope")


def columns_of(hits):
    return {name: getattr(hits, name) for name in ("event", "plane", "seed", "signal", "noise")}


@pytest.mark.parametrize("form", ["signals", "positions", "mixtures"])
def test_a_reversed_plane_gives_the_same_tracks(form):
    plain, reversed_ = (
        telescope(plane="dead = [200]"),
        telescope(plane="dead = [311]\nreverse_strips = true"),
    )
    hits = columns_of(simulate_hits(plain, 300)[0])
    if form == "positions":
        position = (hits["seed"] + 0.2 - (STRIPS - 1) / 2) * 0.05
        hits = {"event": hits["event"], "plane": hits["plane"], "position": position}
    elif form == "mixtures":
        hits = trackfit.hit_likelihoods(hits, plain)
    mirrored, own = {name: np.array(column) for name, column in hits.items()}, hits["plane"] == 2
    if form == "signals":
        mirrored["seed"][own] = STRIPS - 1 - hits["seed"][own]
        for name in ("signal", "noise"):
            mirrored[name][own] = hits[name][own, ::-1]
        means = (
            trackfit.hit_likelihoods(*a)["mean"][own]
            for a in ((hits, plain), (mirrored, reversed_))
        )
        np.testing.assert_allclose(sum(means), 0, atol=1e-4)
    else:
        mirrored["position" if form == "positions" else "mean"][own] *= -1
    expected, found = trackfit.fit_hits(hits, plain), trackfit.fit_hits(mirrored, reversed_)
    np.testing.assert_allclose(found["x0"], expected["x0"], atol=2e-5)
    np.testing.assert_allclose(
        found["effective_position_2"], -expected["effective_position_2"], atol=1e-4
    )


@pytest.mark.parametrize(
    ("beam", "plane"), [("", ""), ("tx = 0.2", "reverse_strips = true"), ("tx = 0.4", "")]
)
@pytest.mark.parametrize("width", [0.03, 0.1, 0.15])
def test_hits_on_and_beside_odd_strips_have_honest_errors(width, beam, plane):
    widths = ", ".join(f"{strip} = {width}" for strip in range(0, STRIPS, 8))
    detector = telescope(f"strip_widths = {{ {widths} }}", plane, beam)
    assert parse_detector(detector_text(detector), "again") == detector
    hits, particle, truth = simulate_hits(detector, 3000)
    found = trackfit.hit_likelihoods(columns_of(hits), detector)
    np.testing.assert_array_equal(found["plane"], hits.plane)
    near_odd = (hits.plane == 2) & ((hits.seed + 1) % 8 <= 2)
    weight, mean, sigma = (found[name][near_odd] for name in ("weight", "mean", "sigma"))
    true = (truth["x0"] + 40 * truth["tx"] - 0.3)[particle[near_odd], None]
    true *= Geometry(detector).strip_sign[2]
    quantile = np.sum(weight * norm.cdf(true, mean, sigma), axis=1)
    is_on_odd = hits.seed[near_odd] % 8 == 0
    for own in (quantile[is_on_odd], quantile[~is_on_odd]):
        sampling = 1 / np.sqrt(len(own))  # about twice the error of a share
        assert 0.60 - sampling < np.mean(abs(own - 0.5) < 0.3413) < 0.87 + sampling
        assert np.mean(abs(own - 0.5) < 0.4773) > 0.92 - sampling
    tracks = trackfit.fit_hits(columns_of(hits), detector, "robust")
    assert np.isfinite(tracks["residual_2"]).sum() >= 0.99 * np.sum(hits.plane == 2)
