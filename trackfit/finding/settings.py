"""Measuring the track search's settings on a sample of the data.

The search needs the beam's shape, the planes' efficiencies, the number of noise hits and the size
of the residuals. Those that the detector file's `[finding]` table leaves out are measured here:
tracks are found with the settings so far, the settings are measured on them, and that is repeated.
"""

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.detector.finding import Finding
from trackfit.estimators.gaussian import GaussianFit
from trackfit.trajectory import propagator_of

from .finder import find_tracks
from .model import DEFAULT_EFFICIENCY, same_sensor

MEASURABLE = ("beam", "efficiency", "noise_hits", "error_scale")
SAMPLE_HITS_PER_PLANE = 1500  # enough to know an efficiency of 97% to 0.5%
MIN_TRACKS = 30  # with fewer, an RMS is uncertain by over 13%, and nothing is measured
MAX_PASSES = 3  # two are the rule; the third is for errors that were stated far too small
# Another pass follows if `error_scale` grew by this factor. The windows were then too narrow, and
# the tracks show only the core of the residuals.
ERROR_SCALE_GROWTH = 1.3
# The default efficiency counts as this many tracks, which steadies a plane that few tracks cross.
PRIOR_TRACKS = 20
EFFICIENCY_RANGE = (0.02, 0.99)  # so that neither a hit nor a hole is ever ruled out
EDGE_SIGMAS = 3  # a track tells of a plane's efficiency only if it is this far inside the edges
# A track with a χ²/ndof over this many times the typical one is probably a fake, and is left out
# of the beam's shape.
MAX_RELATIVE_CHI2 = 10.0
_CENTRAL_95_IN_SIGMAS = 3.92  # the width of the interval that holds 95% of a Gaussian


def measure_settings(
    geometry: Geometry,
    event: Array,
    plane: Array,
    position: Array,
    sigma: Array,
    usable: Array,
    cluster: Array | None = None,
    dut: tuple[int, ...] = (),
) -> Finding:
    """The detector's `[finding]` table, with the missing keys measured on the first events.

    The arguments are those of `find_tracks`. The planes in `dut` take no part. With too few tracks,
    the keys stay missing.
    """
    given = geometry.detector.finding
    missing = [key for key in MEASURABLE if getattr(given, key) is None]
    is_searched = ~np.isin(np.arange(len(geometry.z)), dut)
    rows = np.flatnonzero(is_searched[plane])
    if not missing or not len(rows):
        return given

    last_row = rows[: SAMPLE_HITS_PER_PLANE * is_searched.sum()][-1]
    rows = rows[event[rows] <= event[last_row]]
    event, plane, position, usable = event[rows], plane[rows], position[rows], usable[rows]
    if cluster is not None:
        cluster = cluster[rows]
    views = same_sensor(geometry, has_pixels=cluster is not None)

    settings = given
    for number in range(MAX_PASSES):
        # Until the beam is known, small-angle stereo is ambiguous. So accept the best guess.
        trial = geometry.detector.model_copy(update={"finding": settings.replace(min_odds=1.0)})
        found = find_tracks(Geometry(trial), event, plane, position, sigma, usable, cluster, dut)
        track_positions = np.append(position, np.nan)[found.hits]
        measured = _measure_on_tracks(geometry, track_positions, sigma, views, is_searched)
        if not measured:
            break
        unused_hits = usable.sum() - np.isfinite(track_positions).sum()
        noise_hits = unused_hits / (len(np.unique(event)) * is_searched.sum())
        measured["noise_hits"] = round(float(noise_hits), 2)

        scale_before = settings.error_scale or 1
        settings = given.replace(**{key: measured[key] for key in missing})
        if number > 0 and (settings.error_scale or 1) < ERROR_SCALE_GROWTH * scale_before:
            break
    return settings


def chi2_excess(fit: GaussianFit) -> float:
    """The tracks' median χ², relative to what it would be with correct errors."""
    ndof = np.maximum(fit.ndof[fit.determined], 1)
    expected_median = ndof * (1 - 2 / (9 * ndof)) ** 3  # Wilson and Hilferty's approximation
    return float(np.median(fit.chi2[fit.determined] / expected_median))


def measure_beam(geometry: Geometry, fit: GaussianFit) -> dict[str, tuple[float, float]]:
    """The centre and the RMS of each track parameter, at the planes' mean z.

    They are those of the Gaussian with the same central 95%. That ignores outliers, and still
    covers a flat beam or one with both charges.
    """
    limit = MAX_RELATIVE_CHI2 * max(chi2_excess(fit), 1) * np.maximum(fit.ndof, 1)
    is_good = fit.determined & (fit.chi2 <= limit)
    at_mean_z = propagator_of(geometry).transport(fit.parameters[is_good].T, 0.0, geometry.z.mean())
    low, high = np.percentile(np.nan_to_num(at_mean_z), [2.5, 97.5], axis=1)
    centre, rms = (low + high) / 2, (high - low) / _CENTRAL_95_IN_SIGMAS
    return {
        name: (_storable(centre[i]), _storable(rms[i])) for i, name in enumerate(geometry.names)
    }


def _storable(value: float) -> float:
    """A number with five digits, within the range that a detector file allows."""
    return float(f"{np.clip(value, -1e7, 1e7):.5g}")


def _measure_on_tracks(
    geometry: Geometry, positions: Array, sigma: Array, views: Array, is_searched: Array
) -> dict[str, object]:
    """`beam`, `efficiency` and `error_scale`, or nothing if there are too few tracks.

    `positions` is (tracks, planes), with NaN for no hit. `views` comes from `same_sensor`.
    """
    fit = GaussianFit(geometry, positions, sigma**2)
    if fit.determined.sum() < MIN_TRACKS:
        return {}
    positions, has_hit = positions[fit.determined], fit.present[fit.determined]
    crosses = _crosses_sensors(fit, sigma, views)[fit.determined] & is_searched
    is_hole = crosses & ~has_hit
    efficiencies = _efficiencies(has_hit, crosses, views, len(geometry.names))

    is_reliable = _have_fewest_holes(has_hit.sum(axis=1), is_hole.sum(axis=1))
    fit = GaussianFit(geometry, positions[is_reliable], sigma**2)
    error_scale = float(np.clip(chi2_excess(fit), 1, 1e8)) ** 0.5  # the key allows up to 10⁴
    return {
        "beam": measure_beam(geometry, fit),
        "efficiency": tuple(round(float(efficiency), 3) for efficiency in efficiencies),
        "error_scale": round(error_scale, 2),
    }


def _crosses_sensors(fit: GaussianFit, sigma: Array, views: Array) -> Array:
    """(tracks, planes): whether a track passes well inside the edges of a plane's sensor."""
    residual_rms = np.sqrt(np.nan_to_num(fit.prediction_variance.T) + sigma[:, None] ** 2)
    u = np.where(np.isnan(fit.prediction.T), fit.crossing.u, fit.prediction.T)
    misses_view = ~fit.geometry.covers(u, fit.crossing.v, EDGE_SIGMAS * residual_rms).T
    misses_sensor = misses_view @ views  # true if it misses any view of the sensor
    return ~misses_sensor


def _efficiencies(has_hit: Array, crosses: Array, views: Array, parameters: int) -> Array:
    """(planes,): the share of the tracks through a sensor that have a hit in it.

    Only tracks that would have been found without that sensor count, or the share would be biased.
    """
    hits_elsewhere = has_hit.astype(float) @ ~views
    holes_elsewhere = (crosses & ~has_hit).astype(float) @ ~views
    counts = crosses & (hits_elsewhere > parameters)
    counts &= _have_fewest_holes(hits_elsewhere, holes_elsewhere)
    with_hit = (has_hit & counts).sum(axis=0) + DEFAULT_EFFICIENCY * PRIOR_TRACKS
    return np.clip(with_hit / (counts.sum(axis=0) + PRIOR_TRACKS), *EFFICIENCY_RANGE)


def _have_fewest_holes(hits: Array, holes: Array) -> Array:
    """Select the quarter of the tracks with the fewest holes, and all ties. Few of them are fakes.

    A track that crosses few sensors has few holes too. So it must also have more than half as many
    hits as is usual. The arguments are counts, with the tracks along the first axis.
    """
    usual_hits = np.quantile(hits, 0.75, axis=0, method="lower")
    is_long = 2 * hits > usual_hits
    holes = np.where(is_long, holes, np.inf)
    return is_long & (holes <= np.quantile(holes, 0.25, axis=0, method="higher"))
