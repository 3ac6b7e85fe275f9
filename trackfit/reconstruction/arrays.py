"""Arrays in, arrays out: `fit_hits` and `hit_likelihoods`."""

from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from pdfs import Algorithm
from trackfit._kernels.simd import padded
from trackfit.calibration.completion import SAMPLE_HITS, complete_detector
from trackfit.common.console import log
from trackfit.common.errors import InputError
from trackfit.common.types import Array
from trackfit.detector import Detector, DetectorLike, load_detector
from trackfit.finding.tracker import Tracker
from trackfit.hits.clusters import Screened
from trackfit.hits.columns import Hits, first_events
from trackfit.hits.mapping import hits_from_mapping
from trackfit.hits.plausibility import warn_of_mismatch
from trackfit.likelihood.methods import choose_algorithm, parse_methods, split_method
from trackfit.likelihood.track_hits import TrackHits
from trackfit.trajectory import cross

from .fitter import Fitter
from .flat_table import fit_columns, track_columns

BATCH_HITS = 60_000


def fit_hits(
    hits: Mapping[str, ArrayLike],
    detector: DetectorLike,
    method: str = "mean",
    algorithm: str | Algorithm | None = None,
) -> dict[str, Array]:
    """Find and fit the tracks of hits in memory, as `fit` does for a file.

    Args:
        hits: the columns of an events file's `/hits`, by name: `event`, `plane`, and signals,
            positions or mixtures. The rows may come in any order.
        detector: a `Detector`, a preset's name, or the path of a detector file.
        method: one method, such as "mean", "robust" or "ml-cog3".
        algorithm: a name or a `pdfs.Algorithm`, for a method that names none.

    Returns:
        The columns of `load_tracks(..., method=method)`, with one entry a track. `hit_K` is a row
        of `hits`, or -1. `mean` adds `effective_position_K` and `effective_error_K`: Gaussian
        hits, in mm from the sensor's centre, with which a Kalman filter finds the same track.

    Raises:
        InputError: the hits, the detector or the method cannot be used.

    Examples:
        >>> hits = {"event": [7] * 6, "plane": range(6), "position": [0.1] * 6, "error": [0.01] * 6}
        >>> tracks = fit_hits(hits, "plain")
        >>> tracks["event"].tolist(), tracks["x0"].round(3).tolist()
        ([7], [0.1])
    """
    if len(methods := parse_methods(method)) != 1:
        raise InputError(f"fit_hits takes one method, not {', '.join(methods)}")
    robust = split_method(methods[0])[0] == "robust"
    checked, completed = _prepared(hits, detector, algorithm, robust=robust)
    fitter = Fitter(completed, methods, algorithm=algorithm, effective_hits=True)
    parts, dropped = [], Counter[str]()
    for batch in _batches(checked):
        tracks = fitter.fit(batch)
        rows, file = np.append(batch.row, -1)[tracks.hits], np.zeros(len(tracks.event), np.int32)
        fit = {k: v for k, v in vars(tracks.fits[methods[0]]).items() if v is not None}
        columns = dict(track_columns({"event": tracks.event, "file": file, "hits": rows}))
        parts.append(columns | dict(fit_columns(fit, fitter.names, completed.field)))
        dropped.update(tracks.counts)
    _warn_of(dropped)
    return {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}


def hit_likelihoods(
    hits: Mapping[str, ArrayLike], detector: DetectorLike, algorithm: str | Algorithm | None = None
) -> dict[str, Array]:
    """Each hit's likelihood of the impact position, as a mixture of Gaussians.

    A likelihood depends on the track's slope. A hit on no track gets the plane's median slope.

    Args:
        hits: as for `fit_hits`.
        detector: as for `fit_hits`.
        algorithm: a name such as "strips" or "cog3", or a `pdfs.Algorithm`. By default, that of
            the method "mean".

    Returns:
        Hits in the mixture form, row for row: `event`, `plane`, any `cluster`, and the (hits, K)
        `weight`, `mean` and `sigma`, in mm from the sensor's centre. An unusable hit has NaN.

    Raises:
        InputError: the hits, the detector or the algorithm cannot be used.

    Examples:
        >>> hit = {"event": [0], "plane": [0], "seed": [1023], "signal": [[2, 70, 66]]}
        >>> mixture = hit_likelihoods(hit, "plain")
        >>> bool(abs((mixture["weight"] * mixture["mean"]).sum()) < 0.002)  # the border at 0 mm
        True
    """
    checked, completed = _prepared(hits, detector, algorithm, robust=False)
    chosen, tracker = choose_algorithm(completed, "mean", algorithm), Tracker(completed)
    geometry, order = tracker.geometry, np.argsort(checked.row)
    kept = {name: getattr(checked, name) for name in ("event", "plane", "cluster")}
    result = {name: values[order] for name, values in kept.items() if values is not None}
    dropped = Counter[str]()
    for batch in _batches(checked):
        screened, _, index, _ = tracker.find(batch)
        every, path = _usable_hits(tracker, batch, screened, index)
        clusters = [tracker.readout.clusters(batch, *plane) for plane in enumerate(every)]
        mixtures = TrackHits(completed, clusters, path).mixtures(chosen)
        for plane, keys in enumerate(completed.plane):
            lanes = np.flatnonzero(every[plane] >= 0)
            weight, mean, variance = mixtures[plane][..., lanes].astype(float).transpose(1, 2, 0)
            centre = (clusters[plane].centre[lanes, None] - keys.offset) / keys.scale
            pitch = geometry.sensors[plane].pitch
            found = {
                "weight": weight,
                "mean": geometry.strip_sign[plane] * (centre + pitch * mean),
                "sigma": pitch * variance**0.5,
            }
            for name, values in found.items():
                if name not in result:
                    result[name] = np.full((len(checked), values.shape[1]), np.nan)
                result[name][batch.row[every[plane, lanes]]] = values
        dropped.update(screened.counts())
    _warn_of(dropped)
    return result


def _prepared(
    hits: Mapping[str, ArrayLike],
    detector: DetectorLike,
    algorithm: str | Algorithm | None,
    robust: bool,
) -> tuple[Hits, Detector]:
    """The checked hits in their canonical order, and the detector as the first ones complete it."""
    given = load_detector(detector)
    checked = hits_from_mapping(hits, len(given.plane))
    sample = first_events(checked, SAMPLE_HITS)
    warn_of_mismatch(given, sample)
    return checked, complete_detector(given, sample, algorithms=[algorithm], robust=robust)


def _batches(hits: Hits) -> Iterator[Hits]:
    while len(hits):
        yield (batch := first_events(hits, BATCH_HITS))
        hits = hits.take(slice(len(batch), None))


def _usable_hits(
    tracker: Tracker, hits: Hits, screened: Screened, index: Array
) -> tuple[Array, Array]:
    """Each plane's usable hits, padded with -1, and their paths across the strips."""
    geometry, tracks = tracker.geometry, tracker.batch(hits, screened, index)
    own = [np.flatnonzero(screened.usable & (hits.plane == i)) for i in range(index.shape[1])]
    every = np.full((len(own), max(1, *map(len, own))), -1)
    upright = cross(geometry, np.zeros((len(geometry.names), 1))).slope[:, 0]
    upright = (upright - geometry.lorentz_slope) * geometry.thickness / geometry.pitch
    path = np.zeros((len(own), padded(every.shape[1])), np.float32)
    for plane, rows in enumerate(own):
        on_track = np.flatnonzero(tracks.present[plane] & tracks.support.determined)
        known = tracks.hits.path[plane, on_track]
        every[plane, : len(rows)] = rows
        path[plane] = np.median(known) if len(known) else upright[plane]
        path[plane, rows.searchsorted(index[on_track, plane])] = known
    return every, path


def _warn_of(dropped: Counter[str]) -> None:
    for cause, count in (+dropped).items():
        log.warning(f"warning: {count:,} {cause}")
