"""Write events.h5 and hits.csv into the current folder, from minimal.toml."""

from pathlib import Path

import h5py
import numpy as np

import trackfit

READOUT_THRESHOLD = 15  # ADC: three times the noise

trackfit.simulate(Path(__file__).with_name("minimal.toml"), 500, "events.h5")

# The same hits, as a readout that suppresses small signals would list them.
with h5py.File("events.h5") as file:
    event, plane, seed, signal = (file["hits"][n][:] for n in ("event", "plane", "seed", "signal"))
# Each row of `signal` is a window of strips, with the seed strip in its middle column.
hit, column = np.nonzero(signal >= READOUT_THRESHOLD)
strip = seed[hit] + column - signal.shape[1] // 2
rows = np.column_stack([event[hit], plane[hit], strip, signal[hit, column]])
np.savetxt("hits.csv", rows, fmt="%d", delimiter=",", header="event,plane,strip,adc", comments="")
