"""The functions for hits that are in memory: `fit_hits` and `hit_likelihoods`."""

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
from trackfit.detector import Detector, DetectorLike, Geometry, load_detector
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

BATCH_HITS = 60_000  # fitted at once, so that the working memory does not grow with the input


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
    methods = parse_methods(method)
    if len(methods) != 1:
        raise InputError(f"fit_hits takes one method, not {', '.join(methods)}")
    estimator, _ = split_method(methods[0])
    checked, completed = _prepared(hits, detector, algorithm, robust=estimator == "robust")
    fitter = Fitter(completed, methods, algorithm=algorithm, effective_hits=True)
    parts, dropped = [], Counter[str]()
    for batch in _batches(checked):
        tracks = fitter.fit(batch)
        rows = np.append(batch.row, -1)[tracks.hits]  # in the user's arrays; -1 stays -1
        file = np.zeros(len(tracks.event), np.int32)
        datasets = vars(tracks.fits[methods[0]])
        fit = {name: values for name, values in datasets.items() if values is not None}
        columns = dict(track_columns({"event": tracks.event, "file": file, "hits": rows}))
        parts.append(columns | dict(fit_columns(fit, fitter.names, completed.field)))
        dropped.update(tracks.counts)
    _warn_of_dropped_hits(dropped)
    # Each column is removed from the parts as it is joined, so the result is never held twice.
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
    chosen = choose_algorithm(completed, "mean", algorithm)
    tracker = Tracker(completed)
    input_order = np.argsort(checked.row)
    labels = {name: getattr(checked, name) for name in ("event", "plane", "cluster")}
    result = {name: values[input_order] for name, values in labels.items() if values is not None}
    dropped = Counter[str]()
    for batch in _batches(checked):
        screened, _, index, _ = tracker.find(batch)
        usable, path = _usable_hits(tracker, batch, screened, index)
        clusters = [tracker.readout.clusters(batch, plane, own) for plane, own in enumerate(usable)]
        mixtures = TrackHits(completed, clusters, path).mixtures(chosen)
        for plane, own in enumerate(usable):
            lanes = np.flatnonzero(own >= 0)
            mixture, centre = mixtures[plane][..., lanes], clusters[plane].centre[lanes]
            for name, values in _in_millimetres(tracker.geometry, plane, mixture, centre).items():
                if name not in result:
                    result[name] = np.full((len(checked), values.shape[1]), np.nan)
                result[name][batch.row[own[lanes]]] = values
        dropped.update(screened.counts())
    _warn_of_dropped_hits(dropped)
    return result


def _in_millimetres(
    geometry: Geometry, plane: int, mixture: Array, centre: Array
) -> dict[str, Array]:
    """One plane's mixtures as an events file holds them: in mm from the sensor's centre.

    The fit holds them as (components, 3, hits), in pitches from each cluster's `centre`, which is
    an aligned u.
    """
    weight, mean, variance = mixture.astype(float).transpose(1, 2, 0)
    on_sensor = (centre[:, None] - geometry.offset[plane]) / geometry.scale[plane]
    pitch = geometry.sensors[plane].pitch
    return {
        "weight": weight,
        "mean": geometry.strip_sign[plane] * (on_sensor + pitch * mean),
        "sigma": pitch * variance**0.5,
    }


def _prepared(
    hits: Mapping[str, ArrayLike],
    detector: DetectorLike,
    algorithm: str | Algorithm | None,
    robust: bool,
) -> tuple[Hits, Detector]:
    """The hits, checked and sorted; and the detector, with what it lacks measured on the first."""
    given = load_detector(detector)
    checked = hits_from_mapping(hits, len(given.plane))
    sample = first_events(checked, SAMPLE_HITS)
    warn_of_mismatch(given, sample)
    return checked, complete_detector(given, sample, algorithms=[algorithm], robust=robust)


def _batches(hits: Hits) -> Iterator[Hits]:
    """The hits in pieces of whole events."""
    while len(hits):
        batch = first_events(hits, BATCH_HITS)
        yield batch
        hits = hits.take(slice(len(batch), None))


def _usable_hits(
    tracker: Tracker, hits: Hits, screened: Screened, index: Array
) -> tuple[Array, Array]:
    """Each plane's usable hits, and how far each one's particle moved across the strips.

    Returns:
        The hits' indices as (planes, hits), filled up with -1; and their paths in the sensor, in
        pitches. A hit on one of the tracks in `index` has that track's path. Any other has the
        plane's median, or without any track, that of a particle along z.
    """
    geometry, tracks = tracker.geometry, tracker.batch(hits, screened, index)
    planes = index.shape[1]
    by_plane = [np.flatnonzero(screened.usable & (hits.plane == plane)) for plane in range(planes)]
    usable = np.full((planes, max(1, *map(len, by_plane))), -1)
    slope_along_z = cross(geometry, np.zeros((len(geometry.names), 1))).slope[:, 0]
    path_along_z = (slope_along_z - geometry.lorentz_slope) * geometry.thickness / geometry.pitch
    path = np.zeros((planes, padded(usable.shape[1])), np.float32)
    for plane, rows in enumerate(by_plane):
        usable[plane, : len(rows)] = rows
        with_hit = np.flatnonzero(tracks.present[plane] & tracks.support.determined)
        track_paths = tracks.hits.path[plane, with_hit]
        path[plane] = np.median(track_paths) if len(track_paths) else path_along_z[plane]
        path[plane, rows.searchsorted(index[with_hit, plane])] = track_paths
    return usable, path


def _warn_of_dropped_hits(dropped: Counter[str]) -> None:
    for cause, count in dropped.items():
        if count:
            log.warning(f"warning: {count:,} {cause}")
