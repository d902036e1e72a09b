"""Poisson counts from the counter-based random numbers."""

import math

import numpy as np

from ...model.compiled import inner_kernel

# Inversion takes one step per task. Above this mean a corrected normal quantile takes over.
_LARGEST_INVERTED_MEAN = 500.0


def poisson_quantiles(uniforms: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Poisson counts from uniforms (frames, K), with one mean per frame."""
    counts = np.empty_like(uniforms)
    large = means > _LARGEST_INVERTED_MEAN
    _invert_poisson(uniforms, np.where(large, 0.0, means), counts)
    if large.any():
        from scipy.special import ndtri  # SciPy is slow to import

        z, mean = ndtri(uniforms[large]), means[large, None]
        correction = (z**2 - 1) / 6 - (z**3 + 2 * z) / (72 * np.sqrt(mean))  # Cornish-Fisher
        counts[large] = np.round(mean + np.sqrt(mean) * z + correction)
    return counts


@inner_kernel
def _invert_poisson(uniforms: np.ndarray, means: np.ndarray, counts: np.ndarray) -> None:
    for row in range(len(means)):
        mean = means[row]
        none = math.exp(-mean)
        one = none * mean
        for user in range(uniforms.shape[1]):
            uniform, below = uniforms[row, user], none + one
            # The common counts 0 and 1 take no branch.
            count, probability = int(uniform > none), one
            while uniform > below and probability > 0:
                count += 1
                probability *= mean / count
                below += probability
            counts[row, user] = count
