"""Hit likelihoods from a sensor's response: which formula each hit gets, and its tables."""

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

# A coarse table that counts in the result needs about 40 nodes a pitch, to resolve a lesser peak.
_KEPT_COARSE_NODES = 3 * LANES


def _work_for(strips: int, tables: Tables) -> Work:
    """Scratch memory for hits of so many strips, cut from one allocation."""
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
    """The kernel for hits without a saturated strip."""
    if not len(tables.branches):
        if tables.gaussian:
            return tabulation.gaussian_strips_kernel
        return tabulation.integrated_strips_kernel
    if len(tables.draws):
        return tabulation.sampled_cog_kernel
    return tabulation.gaussian_cog_kernel


def _saturated_hits(clusters: Clusters, path: Array, diffusion: float, least_reach: int) -> Array:
    """The numbers of the hits with a saturated strip among those that their likelihood reads."""
    distance = abs(np.arange(len(clusters.state)) - len(clusters.state) // 2)[:, None]
    extent = cluster_extent(np.minimum(abs(path), MAX_PATH), diffusion)
    is_read = distance <= np.maximum(extent + 1, least_reach)
    return np.flatnonzero(np.any(is_read & (clusters.state == SATURATED), axis=0))


def physical_mixture(
    clusters: Clusters, path: Array, sensor: Sensor, algorithm: str | Algorithm, out: Array
) -> None:
    """Fill `out` with the likelihoods of the raw signals (`strips`) or of a COG.

    A saturated hit has no meaningful COG, and needs the full integral over its charge.
    """
    response, shape = sensor.response, sensor.noise_shape
    assert response is not None
    branches = branch_table(algorithm)
    cog_reach = branches.shape[-1] // 2
    clusters = widened(clusters, 2 * cog_reach + 1)
    longest = min(max(float(path.max()), -float(path.min())), MAX_PATH)
    # One strip beyond the cluster is read. The 0.001 allows for the kernel's rounding.
    reach = int(cluster_extent(longest, response.diffusion) + 1.001)
    reach = max(min(reach, len(clusters.signal) // 2), cog_reach)

    keys = vars(response) | {"threshold": sensor.threshold, "saturation": sensor.saturation}
    settings = Settings(*(float(keys[name] or 0) for name in Settings._fields))
    shares = share_tables(response.sharing(), reach, longest)
    tables = Tables(shares, branches, noise_table(shape), noise_draws(algorithm, shape), not shape)
    work = _work_for(2 * reach + 1, tables)

    def run(kernel: tabulation.Kernel, hits: Clusters, paths: Array, mixtures: Array) -> None:
        kernel((hits.signal, hits.noise, hits.state), paths, settings, tables, work, mixtures)

    quickest = _quickest_kernel(tables)
    run(quickest, clusters, path, out)
    if sensor.saturation and quickest is not tabulation.integrated_strips_kernel:
        saturated = _saturated_hits(clusters, path, response.diffusion, cog_reach)
        if len(saturated):
            chosen = np.resize(saturated, padded(len(saturated)))
            part = np.empty((*out.shape[:2], len(chosen)), np.float32)
            run(tabulation.integrated_strips_kernel, clusters.take(chosen), path[chosen], part)
            out[:, :, chosen] = part
