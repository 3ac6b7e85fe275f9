"""Measuring from a sample what the `[finding]` table leaves out."""

import numpy as np

from trackfit.common.types import Array
from trackfit.detector import Geometry
from trackfit.detector.finding import Finding
from trackfit.estimators.gaussian import GaussianFit
from trackfit.trajectory import propagator_of

from .finder import find_tracks
from .model import DEFAULT_EFFICIENCY, twin_views

MEASURED = ("beam", "efficiency", "noise_hits", "error_scale")
HITS_A_PLANE = 1500  # in the sample
MIN_TRACKS = 30
MAX_ROUNDS = 3
PRIOR_TRACKS = 20  # the weight of the default efficiency
GOOD_CHI2 = 10.0  # for each degree of freedom, relative to the typical track


def _rounded(value: float) -> float:
    return float(f"{value:.5g}")


def chi2_excess(fit: GaussianFit) -> float:
    """How many times the median χ² exceeds its expectation, ndof·(1 - 2/(9·ndof))³."""
    ndof = np.maximum(fit.ndof[fit.determined], 1)
    return float(np.median(fit.chi2[fit.determined] / (ndof * (1 - 2 / (9 * ndof)) ** 3)))


def measure_beam(geometry: Geometry, fit: GaussianFit) -> dict[str, tuple[float, float]]:
    """The Gaussian with the same central 95%: it covers a flat beam, or both charges, too."""
    limit = GOOD_CHI2 * max(chi2_excess(fit), 1) * np.maximum(fit.ndof, 1)
    good = fit.determined & (fit.chi2 <= limit)
    central = propagator_of(geometry).transport(fit.parameters[good].T, 0.0, geometry.z.mean())
    central = np.nan_to_num(central)
    low, high = np.percentile(central, [2.5, 97.5], axis=1)
    centre, spread = np.clip([(low + high) / 2, (high - low) / 3.92], -1e7, 1e7)
    return {
        name: (_rounded(centre[i]), _rounded(spread[i])) for i, name in enumerate(geometry.names)
    }


def _fullest(hits: Array, holes: Array) -> Array:
    """The tracks with the fewest holes, a quarter or more of all: chance seldom makes such tracks.

    One that crosses few sensors has few holes too, so it also needs over half of the usual hits.
    """
    long = 2 * hits > np.quantile(hits, 0.75, axis=0, method="lower")
    holes = np.where(long, holes, np.inf)
    return long & (holes <= np.quantile(holes, 0.25, axis=0, method="higher"))


def _measure(
    geometry: Geometry, table: Array, sigma: Array, twins: Array, searched: Array
) -> dict[str, object]:
    """All keys but `noise_hits`, from (tracks, planes) positions."""
    fit = GaussianFit(geometry, table, sigma**2)
    if fit.determined.sum() < MIN_TRACKS:
        return {}
    table, present = table[fit.determined], fit.present[fit.determined]
    edge = 3 * np.sqrt(np.nan_to_num(fit.prediction_variance.T) + sigma[:, None] ** 2)
    u = np.where(np.isnan(fit.prediction.T), fit.crossing.u, fit.prediction.T)
    missed = ~geometry.covers(u, fit.crossing.v, edge).T[fit.determined] @ twins
    holes = ~present & ~missed & searched
    # A plane's efficiency is its share of the tracks that would have been found without it.
    others, other_holes = (flags.astype(float) @ ~twins for flags in (present, holes))
    probes = ~missed & searched & (others > len(geometry.names)) & _fullest(others, other_holes)
    found = (present & probes).sum(axis=0) + DEFAULT_EFFICIENCY * PRIOR_TRACKS
    shares = np.clip(found / (probes.sum(axis=0) + PRIOR_TRACKS), 0.02, 0.99)

    fullest = _fullest(present.sum(axis=1), holes.sum(axis=1))
    fit = GaussianFit(geometry, table[fullest], sigma**2)
    return {
        "beam": measure_beam(geometry, fit),
        "efficiency": tuple(round(float(share), 3) for share in shares),
        "error_scale": round(float(np.clip(chi2_excess(fit), 1, 1e8)) ** 0.5, 2),
    }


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
    """The detector's `[finding]`, with the keys that can be measured filled in.

    The arguments are those of `find_tracks`, and the planes in `dut` take no part. With too few
    tracks the keys stay as they are.
    """
    given = keys = geometry.detector.finding
    missing = [key for key in MEASURED if getattr(given, key) is None]
    searched = ~np.isin(np.arange(len(geometry.z)), dut)
    rows = np.flatnonzero(searched[plane])
    if not missing or not len(rows):
        return given
    rows = rows[event[rows] <= event[rows[: HITS_A_PLANE * searched.sum()][-1]]]
    event, position, usable = event[rows], position[rows], usable[rows]
    views = None if cluster is None else cluster[rows]
    twins = twin_views(geometry, cluster is not None)
    for _ in range(MAX_ROUNDS):
        # Until the beam is known, small-angle stereo is ambiguous, so the best guess must do.
        guess = geometry.detector.model_copy(update={"finding": keys.replace(min_odds=1.0)})
        found = find_tracks(
            Geometry(guess), event, plane[rows], position, sigma, usable, views, dut
        )
        table = np.append(position, np.nan)[found.hits]
        measured = _measure(geometry, table, sigma, twins, searched)
        if not measured:
            break
        spare = usable.sum() - np.isfinite(table).sum()
        measured["noise_hits"] = round(float(spare / (len(np.unique(event)) * searched.sum())), 2)
        before, keys = keys, given.replace(**{key: measured[key] for key in missing})
        # The first round guessed, and one with too small errors saw only the residuals' core.
        if before is not given and (keys.error_scale or 1) < 1.3 * (before.error_scale or 1):
            break
    return keys
