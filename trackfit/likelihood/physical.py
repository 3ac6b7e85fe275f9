"""Each hit's likelihood of the impact position, from the physical model of a strip sensor.

The model, the sensor's `response`, says how a particle's charge turns into strip signals. The
likelihood is that of the signals themselves, or of their centre of gravity (COG). It is computed by
the kernels (compiled loops) of `tabulation.py`, which take `LANES` hits at a time. This module
chooses the kernel, and prepares its look-up tables and scratch memory.

Lengths are in pitches (strip spacings). A hit's seed is its strip with the highest signal, and a
"reach" is a number of strips on each side of the seed.
"""

import math

import numpy as np

from pdfs import Algorithm
from trackfit._kernels.simd import LANES, aligned, padded
from trackfit.common.types import Array
from trackfit.detector import Sensor
from trackfit.hits.clusters import SATURATED, Clusters
from trackfit.hits.positions import widened

from . import tabulation
from .block import HIT_ROWS, STRIP_ROWS, Settings, Tables, Work
from .compression import CELL_ROWS
from .tables import MAX_PATH, branch_table, cluster_extent, noise_draws, noise_table, share_tables

# A kernel evaluates the likelihood on a coarse grid of positions ("nodes"), then on a fine grid
# around the main peak. Non-Gaussian noise can cause smaller peaks elsewhere, so the coarse values
# are then kept in the result. To resolve such a peak takes about 40 nodes per pitch, and the grid
# spans two pitches or more.
_KEPT_COARSE_NODES = 3 * LANES


def _work_for(strips: int, tables: Tables) -> Work:
    """A kernel's scratch arrays, cut from one allocation. `Work` says what each one holds.

    `strips` is how many strips the kernel reads of each hit.
    """
    # A COG's forms are weighted sums of `width` signals: its numerator, its denominator, and the
    # conditions that select a branch (one case of the algorithm, such as "left neighbour higher").
    forms, width = tables.branches.shape[2:]
    coarse = LANES if tables.gaussian else _KEPT_COARSE_NODES
    shapes = {
        "strips": (STRIP_ROWS, strips),
        "hits": (HIT_ROWS,),
        "forms": (forms, width + 1),
        "means": (forms,),
        "coarse": (coarse,),
        "fine": (LANES,),
        "cells": (LANES if tables.gaussian else LANES + 2 * coarse, CELL_ROWS),
    }
    memory, arrays = aligned((sum(map(math.prod, shapes.values())), LANES)), {}
    for name, shape in shapes.items():
        size = math.prod(shape)
        arrays[name], memory = memory[:size].reshape(*shape, LANES), memory[size:]
    return Work(**arrays)


def _quickest_kernel(tables: Tables) -> tabulation.Kernel:
    """The quickest kernel that is valid for hits without a saturated strip."""
    if not len(tables.branches):  # no COG: the likelihood is that of the signals themselves
        if tables.gaussian:  # with Gaussian noise, the integral over the charge has a closed form
            return tabulation.gaussian_strips_kernel
        return tabulation.integrated_strips_kernel
    # A COG needs samples ("draws") of the noise, unless it is built in and the noise is Gaussian.
    if len(tables.draws):
        return tabulation.sampled_cog_kernel
    return tabulation.gaussian_cog_kernel


def _saturated_hits(clusters: Clusters, path: Array, diffusion: float, least_reach: int) -> Array:
    """The indices of the hits that have a saturated strip close enough to the seed to be read.

    A kernel reads one strip further than the charge spreads, and at least `least_reach` strips on
    each side of the seed.
    """
    distance = abs(np.arange(len(clusters.state)) - len(clusters.state) // 2)[:, None]
    extent = cluster_extent(np.minimum(abs(path), MAX_PATH), diffusion)
    is_read = distance <= np.maximum(extent + 1, least_reach)
    return np.flatnonzero(np.any(is_read & (clusters.state == SATURATED), axis=0))


def physical_mixture(
    clusters: Clusters, path: Array, sensor: Sensor, algorithm: str | Algorithm, out: Array
) -> None:
    """Fill `out` with each hit's likelihood, as a mixture (a weighted sum) of Gaussians.

    `out` is (components, 3, hits): each Gaussian's weight, mean and variance, with positions
    measured from the seed's centre. `path` is the signed distance that each track moves across the
    strips while inside the sensor. `algorithm` is a COG, or "strips" for the signals themselves.

    A saturated strip's signal is only a lower limit, so its hit has no meaningful COG. Whatever
    the `algorithm`, such a hit gets the likelihood of its signals, integrated numerically over the
    unknown total charge.
    """
    response, shape = sensor.response, sensor.noise_shape
    assert response is not None
    branches = branch_table(algorithm)
    cog_reach = branches.shape[-1] // 2
    clusters = widened(clusters, 2 * cog_reach + 1)  # pads with strips of unknown signal
    longest = min(max(float(path.max()), -float(path.min())), MAX_PATH)
    # The kernel reads one strip further than the charge spreads. The extra 0.001 is there because
    # it works in float32, where the same extent may round up to a whole number.
    reach = int(cluster_extent(longest, response.diffusion) + 1.001)
    reach = max(min(reach, len(clusters.signal) // 2), cog_reach)

    values = vars(response) | {"threshold": sensor.threshold, "saturation": sensor.saturation}
    settings = Settings(*(float(values[name] or 0) for name in Settings._fields))  # 0 means unset
    shares = share_tables(response.sharing(), reach, longest)  # each strip's fraction of the charge
    # The last field is `gaussian`: the noise is Gaussian unless the sensor states a shape for it.
    tables = Tables(shares, branches, noise_table(shape), noise_draws(algorithm, shape), not shape)
    work = _work_for(2 * reach + 1, tables)

    def run(kernel: tabulation.Kernel, hits: Clusters, paths: Array, mixtures: Array) -> None:
        kernel((hits.signal, hits.noise, hits.state), paths, settings, tables, work, mixtures)

    quickest = _quickest_kernel(tables)
    run(quickest, clusters, path, out)
    if sensor.saturation and quickest is not tabulation.integrated_strips_kernel:
        saturated = _saturated_hits(clusters, path, response.diffusion, cog_reach)
        if len(saturated):
            # Redo these hits. A kernel needs whole blocks of `LANES`, so pad by repeating indices.
            chosen = np.resize(saturated, padded(len(saturated)))
            part = np.empty((*out.shape[:2], len(chosen)), np.float32)
            run(tabulation.integrated_strips_kernel, clusters.take(chosen), path[chosen], part)
            out[:, :, chosen] = part
