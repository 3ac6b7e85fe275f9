"""The classes into which `robust` sorts hits: by the track's angle, cluster size and charge."""

import numpy as np

from trackfit.common.types import Array
from trackfit.detector.algorithms import ETA_KNOTS
from trackfit.detector.robust import CHARGES, CLASSES, MOST_ANGLES, ErrorTable
from trackfit.estimators.batch import TrackBatch
from trackfit.hits.clusters import Clusters
from trackfit.hits.given import place_table
from trackfit.hits.positions import eta_table

from .rounding import rounded_all

_ANGLE_STEP = 0.3  # pitches of path; over so short a range the charge sharing hardly changes
_HITS_IN_RANGE = 1500  # on average at least, which measures an η correction to 0.01 pitch
_FEWEST_HITS = 300  # in one range, for an η correction of its own; that is good to 0.03 pitch


def _angle_borders(path: Array) -> list[float]:
    """The borders of equal ranges of these paths. The outermost ones also take the tails."""
    most = min(len(path) // _HITS_IN_RANGE, MOST_ANGLES)
    if most < 2:
        return []
    tail = _FEWEST_HITS / len(path)
    low, high = np.quantile(path, [tail, 1 - tail])
    ranges = int(np.clip(np.rint((high - low) / _ANGLE_STEP), 1, most))
    return rounded_all(np.linspace(low, high, ranges + 1)[1:-1])


def blank_table(path: Array, size: Array, charge: Array) -> ErrorTable:
    """A table whose classes suit these hits, with all errors at 1."""
    paths, charge = _angle_borders(path), charge[np.isfinite(charge)]
    table = ErrorTable(paths=tuple(paths), errors=(1.0,) * (len(paths) + 1) * CLASSES)
    angle, smallest = table.angle_ranges(path), []
    for number in range(table.angles):  # the middle class is that of the median size
        sizes = size[(angle == number) & np.isfinite(size)]
        smallest.append(max(int(np.median(sizes)) - 1, 1) if len(sizes) else 1)
    charges = np.quantile(charge, np.arange(1, CHARGES) / CHARGES) if len(charge) else charge
    return table.replace(smallest=smallest, charges=rounded_all(charges))


def eta_tables(batch: TrackBatch, planes: list[int], table: ErrorTable) -> list[tuple[float, ...]]:
    """An η correction for each range of angles. One with few hits gets the sensor's."""
    hits, tables = batch.hits, []
    clusters, path = hits.of_planes(planes, batch.present)
    angle, common = table.angle_ranges(path), hits.sensors[planes[0]].least_squares
    assert common is not None
    for number in range(table.angles):
        within = angle == number
        if within.sum() < _FEWEST_HITS:
            tables.append(common.eta)
        elif isinstance(clusters, Clusters):
            tables.append(eta_table(clusters.signal[:, within]))
        else:
            tables.append(place_table(clusters.place[within], 2 * ETA_KNOTS))
    return tables
