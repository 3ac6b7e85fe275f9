"""Define a position algorithm as a table of branches, and get its distribution under any noise."""

import numpy as np
from scipy import stats

import pdfs

# Each name stands for one strip's signal. S is the seed, the highest strip; L and R are its left
# and right neighbours.
LL, L, S, R, RR = np.eye(5)

# Use the higher neighbour only if it has more than a tenth of the seed's signal. A branch is a
# numerator, a denominator, and the expressions that are positive when it applies.
sparing = pdfs.Algorithm(
    "sparing",
    [
        pdfs.Branch(R, S + R, [R - L, R - 0.1 * S]),
        pdfs.Branch(-L, L + S, [L - R, L - 0.1 * S]),
        pdfs.Branch((R - L) / 2, L + S + R, [0.1 * S - L, 0.1 * S - R]),
    ],
)

signals = [0, 5, 110, 14, 1]
noises = {"Gaussian": 8.0, "Laplace": stats.laplace(scale=8 / np.sqrt(2))}
print("Quantiles of the position, in pitches from the seed")
print("algorithm  noise       16%  median     84%")
for algorithm in (sparing, pdfs.ALGORITHMS["cog2"]):
    for name, noise in noises.items():
        low, median, high = pdfs.Distribution(algorithm, signals, noise).ppf([0.16, 0.5, 0.84])
        print(f"{algorithm.name:9}  {name:8} {low:7.3f} {median:7.3f} {high:7.3f}")
