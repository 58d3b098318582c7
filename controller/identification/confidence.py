"""How far fitted figures can be trusted when the residuals are not white."""

import numpy as np
from scipy.special import stdtrit


def correlation_length(residuals: np.ndarray) -> float:
    """How many rows carry as much news as one independent row: the autocorrelations summed until they fade."""
    spectrum = np.fft.rfft(residuals - residuals.mean(), 2 * len(residuals))
    covariances = np.fft.irfft(np.abs(spectrum) ** 2)[: len(residuals)]
    if not covariances[0] > 0:
        return 1.0
    correlations = covariances[1:] / covariances[0]
    return float(1 + 2 * correlations[: int((correlations < 2 / np.sqrt(len(residuals))).argmax())].sum())


def half_widths(slopes: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Of the 95 % interval of each figure, given the fit's slopes by those figures as columns."""
    length, sizes = correlation_length(residuals), np.linalg.norm(slopes, axis=0)
    sizes[sizes == 0] = 1e-300
    _, strengths, directions = np.linalg.svd(slopes / sizes, full_matrices=False)
    spreads = np.linalg.norm(directions.T / np.maximum(strengths, 1e-12), axis=1)
    rows, figures = slopes.shape
    noise = np.sqrt(residuals @ residuals / max(rows - figures, 1) * length)
    with np.errstate(over="ignore"):
        return stdtrit(max(rows / length - figures, 3), 0.975) * noise * spreads / sizes
