"""Import a binary format that trackfit does not know, by passing it a decoder of your own."""

import numpy as np

import trackfit

EVENTS, PLANES = 3000, 4

# Made-up data: in each event, two neighbouring strips fire in every plane.
rng = np.random.default_rng(1)
trigger, plane, neighbour = np.indices((EVENTS, PLANES, 2)).reshape(3, -1)
strip = rng.integers(0, 500, EVENTS)[trigger] + neighbour
adc = rng.integers(30, 200, len(strip))

# The readout writes one 32-bit word for each strip. From the top, it has 10 bits for the trigger
# counter, 3 for the plane, 9 for the strip and 10 for the signal.
counter = trigger % 1024
words = (counter << 22) | (plane << 19) | (strip << 10) | adc
words.astype("<u4").tofile("run.bin")


def decode(path):
    """Yield the file's contents block by block, as dicts of columns."""
    with open(path, "rb") as stream:
        while block := stream.read(1 << 16):
            word = np.frombuffer(block, "<u4")
            yield {
                "event": word >> 22,
                "plane": (word >> 19) & 7,
                "strip": (word >> 10) & 511,
                "adc": word & 1023,
            }


# A block may end in the middle of an event: the importer joins the two parts. `counter_bits` tells
# it that the trigger counter wraps from 1023 to 0.
print(trackfit.import_raw(decode("run.bin"), "decoded.h5", counter_bits=10))
