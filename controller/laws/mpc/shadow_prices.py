"""What each limit that binds is worth: its Lagrange multiplier at the steady-state target.

There the cost's slope is a sum of the slopes of what holds it back, ∇J = Σ λ·∇c, over the setpoints and those limits.
"""

import numpy as np

_BINDS = 1e-3  # of a range


def shadow_prices(slope: np.ndarray, held: np.ndarray, rows: np.ndarray, room: np.ndarray) -> np.ndarray:
    """For each of `rows`, how far the cost falls if its limit is a whole range higher; 0 if that does not bind.

    `room` has the way from each to its low limit, and to its high one. All slopes are by the same unknowns.
    """
    at_low, at_high = room[0] > -_BINDS, room[1] < _BINDS
    binding, worths = np.flatnonzero(at_low | at_high), np.zeros(len(rows))
    if len(binding):
        worths[binding] = -np.linalg.lstsq(np.vstack([rows[binding], held]).T, slope, rcond=None)[0][: len(binding)]
    return worths * np.where(worths > 0, at_high, at_low)
