"""Time ACTS's Kalman fitter on a telescope of six stations, and print the result as JSON.

    python benchmarks/acts_driver.py TRACKS LAYOUT

It needs only `pip install pyacts`. ACTS simulates its own tracks, and only its fitting algorithm is
timed: neither the simulation, nor the seeding from the truth, nor any reading or writing.
"""

import json
import math
import sys
import tempfile
import time
from pathlib import Path

import acts
import acts.examples
from acts.examples import reconstruction, simulation

UNITS = acts.UnitConstants
STATIONS, SPACING_MM, GAP_MM, RESOLUTION_MM = 6, 89.0, 2.0, 0.015
# Each one's planes a station, their thickness in mm, whether material effects are on, and the
# uniform field across the beam in tesla.
LAYOUTS = {
    "massless": (1, 0.3, False, 0.0),
    "pixels": (1, 0.6, True, 0.0),
    "strips": (2, 0.3, True, 0.0),
    "field": (2, 0.3, True, 1.0),
}
TRACKS_PER_EVENT = 200  # enough to hide the framework's cost for each event


class Probe(acts.examples.IAlgorithm):
    """A step of the sequence that notes the CPU time."""

    def __init__(self, name):
        super().__init__(name, acts.logging.FATAL)
        self.total = 0.0

    def execute(self, context):
        self.total += time.process_time()
        return acts.examples.ProcessCode.SUCCESS


class Tally(acts.examples.IAlgorithm):
    """A step that counts the fitted tracks and their measurements."""

    def __init__(self):
        super().__init__("Tally", acts.logging.FATAL)
        self.handle = acts.examples.ReadDataHandle(self, acts.examples.ConstTrackContainer, "fits")
        self.handle.initialize("kf_tracks")
        self.tracks = self.measurements = 0

    def execute(self, context):
        for track in self.handle(context.eventStore):
            self.tracks += 1
            self.measurements += track.nMeasurements
        return acts.examples.ProcessCode.SUCCESS


def add_simulation(sequencer, geometry, field, folder, coordinates, material):
    """Muons of 5 GeV along x, where ACTS's angles are regular, with smeared hits."""
    random = acts.examples.RandomNumbers(seed=1)
    simulation.addParticleGun(
        sequencer,
        momentumConfig=simulation.MomentumConfig(5 * UNITS.GeV, 5 * UNITS.GeV),
        etaConfig=simulation.EtaConfig(-0.004, 0.004),
        phiConfig=simulation.PhiConfig(-0.004, 0.004),
        particleConfig=simulation.ParticleConfig(TRACKS_PER_EVENT, acts.PdgParticle.eMuon),
        rnd=random,
    )
    simulation.addFatras(sequencer, geometry, field, random, enableInteractions=material)
    smearing = [
        {"index": i, "mean": 0, "stddev": RESOLUTION_MM, "type": "Gauss"}
        for i in range(coordinates)
    ]
    digitisation = {
        "acts-geometry-hierarchy-map": {
            "format-version": 0,
            "value-identifier": "digitization-configuration",
        },
        "entries": [{"volume": 1, "value": {"smearing": smearing}}],
    }
    (folder / "digitisation.json").write_text(json.dumps(digitisation))
    simulation.addDigitization(sequencer, geometry, field, folder / "digitisation.json", rnd=random)
    reconstruction.addSeeding(
        sequencer,
        geometry,
        field,
        seedingAlgorithm=reconstruction.SeedingAlgorithm.TruthSmeared,
        particleHypothesis=acts.ParticleHypothesis.muon,
        selectedParticles="particles_generated",
        rnd=random,
    )


def kalman_fitter(geometry, field, material):
    """As in ACTS's `addKalmanTracks`."""
    fit = acts.examples.makeKalmanFitterFunction(
        geometry,
        field,
        multipleScattering=material,
        energyLoss=material,
        reverseFilteringMomThreshold=0.0,
        reverseFilteringCovarianceScaling=100.0,
        freeToBoundCorrection=acts.examples.FreeToBoundCorrection(False),
        level=acts.logging.FATAL,
        chi2Cut=float("inf"),
        useJosephFormulation=False,
    )
    return acts.examples.TrackFittingAlgorithm(
        level=acts.logging.FATAL,
        inputMeasurements="measurements",
        inputProtoTracks="truth_particle_tracks",
        inputInitialTrackParameters="estimatedparameters",
        outputTracks="kf_tracks",
        pickTrack=-1,
        fit=fit,
        calibrator=acts.examples.makePassThroughCalibrator(),
        referenceSurface=acts.Surface.createPerigee(acts.Vector3(0, 0, 0)),
    )


def main(tracks, layout):
    """Simulate and fit so many tracks, and print the number fitted and the CPU time."""
    views, thickness, material, tesla = LAYOUTS[layout]
    planes = [(station, view) for station in range(STATIONS) for view in range(views)]
    detector = acts.examples.TelescopeDetector(
        positions=[SPACING_MM * (station + 1) + GAP_MM * view for station, view in planes],
        stereos=[view * math.pi / 2 for _, view in planes],
        bounds=[64.0, 64.0],
        thickness=thickness,
        rotDirection=0,
    )
    geometry = detector.trackingGeometry()
    field = acts.ConstantBField(acts.Vector3(0, 0, tesla * UNITS.T))
    sequencer = acts.examples.Sequencer(
        events=max(tracks // TRACKS_PER_EVENT, 1),
        numThreads=1,
        logLevel=acts.logging.FATAL,
        trackFpes=False,
    )
    before, after, tally = Probe("Before"), Probe("After"), Tally()
    with tempfile.TemporaryDirectory() as folder:
        add_simulation(sequencer, geometry, field, Path(folder), 2 // views, material)
    for step in (before, kalman_fitter(geometry, field, material), after, tally):
        sequencer.addAlgorithm(step)
    sequencer.run()
    if tally.measurements < 0.99 * len(planes) * tally.tracks or not tally.tracks:
        sys.exit(f"ACTS used {tally.measurements} hits on {tally.tracks} tracks: too few")
    print(json.dumps({"tracks": tally.tracks, "seconds": after.total - before.total}))


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2])
