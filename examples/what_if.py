"""How much does a finer pitch help? Simulate one tracker at three pitches, fit and compare."""

import trackfit

TRACKS = 5000


def tracker(pitch):
    """Return a detector of six planes. The keys are those of a detector file."""
    sensor = {"pitch": pitch, "strips": 1024, "thickness": 0.3, "noise": 6.0}
    planes = [{"z": 80.0 * number, "sensor": "main"} for number in range(6)]
    return trackfit.Detector(sensor={"main": sensor}, plane=planes)


print("68% width of the slope's error, in microradians")
print("pitch (mm)  least squares  likelihood mean")
for pitch in (0.04, 0.06, 0.09):
    trackfit.simulate(tracker(pitch), TRACKS, "events.h5")
    trackfit.fit("events.h5", "tracks.h5")
    methods = trackfit.compare("tracks.h5").summary["methods"]
    width = {name: 1e6 * found["parameters"]["tx"]["width68"] for name, found in methods.items()}
    # Least squares is run with several position algorithms. Show the best of them.
    best = min(width[name] for name in width if name.startswith("ls-"))
    print(f"{pitch:10}  {best:13.1f}  {width['mean']:15.1f}")
