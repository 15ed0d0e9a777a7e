"""The proposals that a random walk needs to stay in an ellipsoid, in closed form, at several scales.

The paper states the scale 2.38, and prints 19.6 ± 30.7, 25.3 ± 33.7 and 24.1 ± 32.7 at d = 10, 50 and 100.
"""

import numpy as np
from scipy import stats

DIMENSIONS, SCALES, CAPS = (10, 50, 100), (2.38, 3.37, 4.0, 4.5, 5.0), (100, 1000)
# The share of the volume that lies nearer to the centre than a start does.
SHARES = (np.arange(2000) + 0.5) / 2000


def proposals(dimension, scale, cap):
    """Their mean and sd, for uniform starts and the ellipsoid's covariance times scale²/d."""
    variance = scale**2 / dimension / (dimension + 2)
    stays = stats.ncx2.cdf(1 / variance, dimension, SHARES ** (2 / dimension) / variance)
    failures = np.arange(cap)
    survival = np.mean((1 - stays[:, None]) ** failures, axis=0)
    return survival.sum(), np.sqrt((2 * failures + 1) @ survival - survival.sum() ** 2)


if __name__ == "__main__":
    print(f"| cap | scale | {' | '.join(f'd = {dimension}' for dimension in DIMENSIONS)} |")
    for cap in CAPS:
        for scale in SCALES:
            cells = ["{:.1f} ± {:.1f}".format(*proposals(dimension, scale, cap)) for dimension in DIMENSIONS]
            print(f"| {cap} | {scale} | {' | '.join(cells)} |")
