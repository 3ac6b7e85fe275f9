"""How near `calibrate` comes to a much larger network that is told the truth of 10⁶ hits.

`calibrate` gets 50,000 particles and no truth. Both are then measured on 50,000 others.
"""

import argparse

import numpy as np
from measure import machine, note, print_table, workspace
from threadpoolctl import threadpool_limits
from tracks import errors_of, figures

import trackfit
from trackfit.calibration.completion import complete_detector
from trackfit.calibration.sensors.perceptron import Perceptron, TrainingSet
from trackfit.common.statistics import rms
from trackfit.detector import Geometry, preset_names
from trackfit.detector.network import Network
from trackfit.hits.clusters import Readout
from trackfit.likelihood.inputs import network_inputs
from trackfit.likelihood.methods import parse_methods
from trackfit.likelihood.outliers import OUTLIER_DENSITY
from trackfit.simulation.events import simulate_hits
from trackfit.trajectory import cross

HITS, TRACKS = 1_000_000, 50_000
HIDDEN, STEPS = (128, 128, 128), 15_000


def true_examples(detector, name, network):
    """The inputs and true impacts of one sensor type's hits, with the scattering turned off."""
    massless = [plane.replace(material=0, scattering=0) for plane in detector.plane]
    straight = detector.replace(plane=massless, air=False, passive=())
    planes = [number for number, plane in enumerate(detector.plane) if plane.sensor == name]
    geometry = Geometry(straight)
    hits, particle, truth = simulate_hits(straight, HITS // len(planes), seed=3)
    readout, parts = Readout(geometry), []
    usable = readout.screen(hits).usable & (particle >= 0)
    for plane in planes:
        rows = np.flatnonzero(usable & (hits.plane == plane))
        rows = rows[: (len(rows) // 32 - 1 | 1) * 32]  # whole blocks, with no padding
        true = np.array([truth[key][particle[rows]] for key in geometry.names])
        clusters, pitch = readout.clusters(hits, plane, rows), geometry.pitch[plane]
        crossing = cross(geometry, true)
        slope = crossing.slope[plane] - geometry.lorentz_slope[plane]
        path = (slope * geometry.thickness[plane] / pitch).astype(np.float32)
        inputs, mirror, base, unit = network_inputs(clusters, path, network)
        impact = (crossing.u[plane] - clusters.centre) / pitch
        parts.append((inputs.T, mirror * (impact - base) / unit))
    inputs, target = (
        np.concatenate(column).astype(np.float32, order="C") for column in zip(*parts, strict=True)
    )
    return TrainingSet(
        inputs, target[:, None], OUTLIER_DENSITY * network.width, network.log_sigma_range
    )


def taught_the_truth(preset, calibrated):
    """The preset's exact geometry, with a large network for each sensor type."""
    detector = trackfit.load_detector(preset)
    for name, sensor in calibrated.sensor.items():
        keys = sensor.learnt.model_dump(exclude={"version", "weights"})
        keys |= {"hidden": HIDDEN, "reach": max(keys["reach"], 3)}
        keys["log_sigma_range"] = (-5, keys["log_sigma_range"][1])
        blank = Network.blank(**keys)
        perceptron = Perceptron(blank.sizes, np.random.default_rng(0))
        examples = true_examples(detector, name, blank)
        rates = 0.004 * np.cos(np.linspace(0, np.pi / 2, STEPS)) ** 2
        for part in np.split(rates, 10):
            values = perceptron.train(examples, part, 0.01)
        detector = detector.with_sensor(name, learnt=blank.with_values(values))
    return detector


def measure_preset(preset, folder):
    trackfit.simulate(preset, TRACKS, folder / "events.h5", seed=1)
    calibrated = trackfit.calibrate(folder / "events.h5", folder / "c.toml").detector
    hits, particle, truth = simulate_hits(preset, TRACKS, seed=2)
    ours, ideal = (
        errors_of(complete_detector(detector, hits), hits, truth, methods, particle)
        for detector, methods in [
            (calibrated, [m for m in parse_methods(None) if m != "ml"]),
            (taught_the_truth(preset, calibrated), ["mean-learnt"]),
        ]
    )
    ratio = rms(ours["mean"][0]) / rms(ideal["mean-learnt"][0])
    return [preset, *figures(ours, "mean"), f"{ratio:.3f}"]


def main():
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("presets", nargs="*", default=preset_names())
    rows = []
    print(machine())
    with workspace(None) as folder, threadpool_limits(1):
        for preset in options.parse_args().presets:
            rows.append(measure_preset(preset, folder))
            note(" ".join(rows[-1]))
    header = [
        "preset",
        "RMS, µrad",
        "68%, µrad",
        "gain, RMS",
        "gain, 68%",
        "coverage",
        "RMS / limit",
    ]
    print_table(header, rows)


if __name__ == "__main__":
    main()
