"""A plane that does not belong is named with its remedy, and drags no other plane."""

import numpy as np
import pytest
from misplaced import LINE, XY, X, changed, chi2, misplaced, planes_at, read

from trackfit.calibration.geometry import notes
from trackfit.calibration.geometry.placement import Z_SHIFT, placement
from trackfit.calibration.geometry.rough import align_roughly
from trackfit.detector import Detector, Geometry

PIXELS = Detector.model_validate(
    {
        "sensor": {"p": {"pixels": [2048, 2048], "pitch": 0.05}},
        "plane": [{"z": z, "sensor": "p"} for z in LINE[:4]],
    }
)


def aligned_roughly(nominal, tracks, particles=1):
    """The aligned detector, the planes left out, and the texts of the notes on them."""
    u = tracks.u(Geometry(nominal)).reshape(-1, particles, len(nominal.plane))
    event, _, plane = np.nonzero(np.isfinite(u))
    hits = event, plane.astype(np.int32), u[np.isfinite(u)]
    aligned, left_out = align_roughly(nominal, *hits, event >= 0)
    found = list(notes.disagreeing_planes(nominal, left_out, *hits))
    assert [(note.planes, note.doubts_model) for note in found] == [((k,), True) for k in left_out]
    return aligned, left_out, [note.text for note in found]


def reverse(hits, rng):
    hits *= -1


def slip(hits, rng):
    hits[:] = np.roll(hits, 5, axis=0)


def slip_later(hits, rng):
    slip(hits[len(hits) // 3 :], rng)


def stick(hits, rng):
    hits[:] = 1.0


@pytest.mark.parametrize(
    ("nominal", "fault", "planes", "particles"),
    [
        (X, reverse, [0], 1),
        (X, reverse, [2], 3),
        (XY, reverse, [3, 8], 1),
        (X, slip, [5], 1),
        (XY, slip, [4, 5], 1),
        (X, slip_later, [1], 1),
        (X, stick, [3], 1),
        (planes_at(LINE[:3]), slip, [1], 1),
        (X.replace(field=1.0), reverse, [4], 1),
    ],
)
def test_it_is_left_out_and_the_others_are_aligned(nominal, fault, planes, particles):
    rng = np.random.default_rng(1)
    true = misplaced(nominal, rng, (0.5, 0, 0.2, 0, 0, 0))
    tracks = read(true, 240 * particles, rng)
    for plane in planes:
        fault(tracks.position[:, plane], rng)
    aligned, left_out, texts = aligned_roughly(nominal, tracks, particles)
    assert left_out == planes
    assert all(aligned.plane[plane] == nominal.plane[plane] for plane in planes)
    assert all(("'reverse_strips = true'" in text) == (fault is reverse) for text in texts)
    assert abs(placement(aligned)[:, Z_SHIFT]).max() < 0.1
    if len(nominal.plane) > 3:
        others = read(true, 300, rng).only_planes(~np.isin(range(len(nominal.plane)), planes))
        assert chi2(aligned, others) < 1.3


@pytest.mark.parametrize(
    ("angles", "remedy"),
    [
        ((180, 90), "'reverse_columns = true'"),
        ((0, 270), "'reverse_rows = true'"),
        ((90, 180), "'angle = 90' for the pixel plane,"),
        ((90, 0), "'angle = 90' for the pixel plane and 'reverse_rows = true'"),
    ],
)
def test_the_note_on_a_pixel_plane_names_its_own_keys(angles, remedy):
    true = changed(PIXELS, angle=[0, 90, 0, 90, *angles, 0, 90])
    _, left_out, texts = aligned_roughly(PIXELS, read(true, 240, np.random.default_rng(2)))
    assert left_out == [4 + k for k in range(2) if angles[k] != 90 * k]
    assert all(remedy in text and "z = 200" in text for text in texts)


@pytest.mark.parametrize("case", ["pencil beam", "focus", "pitch", "z"])
def test_a_plane_that_belongs_stays_in_however_wide_its_residuals(case):
    """Unstated scattering keeps the first alignment from convincing, so every test is run."""
    rng, true = np.random.default_rng(3), changed(X, scattering=2e-3)
    if case == "pitch":
        true = changed(true, scale=[1, 1, 2, 1, 1, 1])
    elif case == "z":
        true = changed(true, z_shift=[0, 0, 100, -100, 0, 0])
    elif case == "focus":  # the first planes see the mirror image of the beam in the last
        true = changed(true, z_shift=-150)
    beam = {"pencil beam": (0.05, 1e-5), "focus": (0.05, 0.02)}.get(case, (20, 0.02))
    assert aligned_roughly(X, read(true, 240, rng, width=beam[0], divergence=beam[1]))[1] == []
