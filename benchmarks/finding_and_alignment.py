"""Track finding and alignment against the simulated truth, through calibrate and fit.

python benchmarks/finding_and_alignment.py [--tracks N] [finding] [layers] [crowding] [alignment]
"""

import time

import h5py
import numpy as np
from measure import parser, workspace

import trackfit
from trackfit.common.statistics import rms, width
from trackfit.detector import Geometry, load_detector
from trackfit.finding.finder import find_tracks
from trackfit.finding.settings import measure_settings
from trackfit.hits.clusters import Readout
from trackfit.simulation.events import simulate_hits


def simulate(detector, tracks, path, seed, *, truth):
    trackfit.simulate(detector, tracks, path, seed=seed)
    if not truth:
        with h5py.File(path, "a") as file:
            del file["truth"], file["hits/particle"]
    return path


def calibrated(true, nominal, folder, tracks=20_000):
    events = simulate(true, tracks, folder / "calibration.h5", 1, truth=False)
    trackfit.calibrate(events, folder / "calibrated.toml", detector=nominal)
    return folder / "calibrated.toml"


def fitted(events, detector, folder):
    trackfit.fit(events, folder / "tracks.h5", detector=detector, methods=["mean"], jobs=1)
    return trackfit.load_tracks(folder / "tracks.h5", method="mean")


def misaligned(detector, seed):
    """Up to 1 mm in each plane, and 10 mrad where both coordinates are measured."""
    rng = np.random.default_rng(seed)
    turn = np.degrees(0.01) * ("y0" in Geometry(detector).names)
    planes = tuple(
        plane.replace(offset=plane.offset + rng.uniform(-1, 1), rotation=turn * rng.uniform(-1, 1))
        for plane in detector.plane
    )
    return detector.replace(plane=planes, beam=detector.beam.replace(x=0.0, y=0.0))


def layers(folder, tracks):
    """`plain` with two sensors a layer, which meet in the middle of the beam."""
    plain = load_detector("plain").with_sensor("main", strips=256)
    half = 128 * plain.sensor["main"].pitch
    planes = [plane.replace(offset=side) for plane in plain.plane for side in (-half, half)]
    for particles in 1, 3:
        beam = plain.beam.replace(particles=particles)
        finding(
            folder, tracks, plain.replace(name=f"{particles} an event", plane=planes, beam=beam)
        )


def finding(folder, tracks, detector="busy"):
    nominal = load_detector(detector)
    print(f"| {nominal.name} | particles found | tracks that match none |\n|---|---|---|")
    for label, true in (("as it is", nominal), ("shifted, calibrated", misaligned(nominal, 0))):
        detector = nominal if true is nominal else calibrated(true, nominal, folder)
        events = simulate(true, tracks, folder / "events.h5", 2, truth=True)
        table = fitted(events, detector, folder)
        truth = table["truth_x0"][table["status"] == 0]
        found = len(np.unique(truth[np.isfinite(truth)]))
        print(f"| {label} | {found / tracks:.2%} | {np.isnan(truth).mean():.2%} |", flush=True)


def crowding(folder, tracks):
    """The finder alone, after its survey, with the lost hits and the noise of `busy`."""
    print("| preset | particles | found | match none | CPU time an event |\n|---|---|---|---|---|")
    busy = load_detector("busy")
    physics = busy.sensor["main"].simulation
    for preset, particles in [*(("busy", n) for n in (3, 10, 30)), ("magnet", 3), ("stereo", 3)]:
        detector = load_detector(preset)
        sensor = detector.sensor["main"]
        faults = physics.model_dump(include={"inefficiency", "noise_clusters"})
        detector = detector.replace(
            beam=detector.beam.replace(particles=particles),
            sensor={"main": sensor.replace(simulation=sensor.simulation.replace(**faults))},
        )
        geometry = Geometry(detector)
        hits, particle, truth = simulate_hits(detector, tracks // 5, seed=2)
        rough = Readout(geometry).screen(hits)
        columns = hits.event, hits.plane, rough.position, geometry.pitch / 12**0.5, rough.usable
        geometry = Geometry(detector.replace(finding=measure_settings(geometry, *columns)))
        began = time.process_time()
        found = find_tracks(geometry, *columns)
        seconds = (time.process_time() - began) / len(np.unique(hits.event))
        match = matches(found.hits[found.status == 0], particle)
        share = len(np.unique(match[match >= 0])) / len(truth["event"])
        cells = f"{share:.1%} | {np.mean(match < 0):.2%} | {seconds * 1e6:.0f} µs"
        print(f"| {preset} | {particles} | {cells} |", flush=True)


def matches(hits, particle):
    """The particle that made more than half of each track's hits, or -1."""
    makers = np.append(particle, -1)[hits]
    votes = (makers[:, :, None] == makers[:, None, :]).sum(axis=2) * (makers >= 0)
    leader = makers[np.arange(len(hits)), votes.argmax(axis=1)]
    return np.where(2 * votes.max(axis=1) > (hits >= 0).sum(axis=1), leader, -1)


def resolutions(table, names):
    """RMS and 68% width in the true frame, which tracks fix only up to a linear map."""
    good = (table["status"] == 0) & np.isfinite(table["truth_x0"])
    truth = np.column_stack([table[f"truth_{name}"][good] for name in names])
    fit = np.column_stack([table[name][good] for name in names])
    truth, fit = truth - truth.mean(axis=0), fit - fit.mean(axis=0)
    if "y0" in names:
        fit = fit @ np.linalg.inv(np.linalg.lstsq(truth, fit)[0])
    errors = fit - truth
    return np.array([(rms(column), width(column)) for column in errors.T])


def alignment(folder, tracks, presets=("plain", "magnet", "xy", "stereo")):
    """The same events both times: the strips' phases between planes change the 68% width too."""
    print("| preset | resolution over that with the true geometry, RMS / 68% width |\n|---|---|")
    for preset in presets:
        nominal = load_detector(preset)
        true, names = misaligned(nominal, 0), Geometry(nominal).names
        events = simulate(true, tracks, folder / "events.h5", 2, truth=True)
        aligned = load_detector(calibrated(true, nominal, folder))
        ideal = load_detector(calibrated(true, true, folder)).replace(plane=true.plane)
        results = [resolutions(fitted(events, d, folder), names) for d in (aligned, ideal)]
        ratios = zip(names, results[0] / results[1], strict=True)
        cells = ", ".join(f"{name} {ratio[0]:.3f} / {ratio[1]:.3f}" for name, ratio in ratios)
        print(f"| {preset} | {cells} |", flush=True)


if __name__ == "__main__":
    options = parser(__doc__)
    options.set_defaults(tracks=60_000)
    parts = {part.__name__: part for part in (finding, layers, crowding, alignment)}
    options.add_argument("parts", nargs="*", default=list(parts))
    arguments = options.parse_args()
    with workspace(arguments.folder) as folder:
        for part in arguments.parts:
            parts[part](folder, arguments.tracks)
