"""Newton's method, damped, for systems that need not be square."""

from collections.abc import Callable

import numpy as np

Residual = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def newton(residual: Residual, start: np.ndarray, scales: np.ndarray, iterations: int = 80) -> np.ndarray | None:
    """A root near `start`, or None. Least-squares steps let integrators keep the level that they have."""
    point = start
    with np.errstate(all="ignore"):
        errors, slopes = residual(point)
        for _ in range(iterations):
            if not (np.isfinite(errors).all() and np.isfinite(slopes).all()):
                return None
            slopes = slopes * scales
            sizes = np.abs(slopes).max(axis=1, initial=0.0)
            sizes[sizes == 0] = 1.0
            misfit = np.linalg.norm(errors / sizes)
            if misfit < 1e-13:
                return point
            step = np.linalg.lstsq(slopes / sizes[:, None], -errors / sizes, rcond=1e-12)[0] * scales
            for halvings in range(14):
                errors, slopes = residual(trial := point + 0.5**halvings * step)
                if np.linalg.norm(errors / sizes) < misfit:
                    point = trial
                    break
            else:
                return point if misfit < 1e-10 else None
    return None


def holding(residual: Residual, rows: list[int]) -> Residual:
    """Without these equations. A scale of 0 then holds as many unknowns."""

    def fewer(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        errors, slopes = residual(point)
        return np.delete(errors, rows), np.delete(slopes, rows, axis=0)

    return fewer if rows else residual
