"""Frequency responses of sampled systems, and Nyquist's test. Frequency is the first axis of each array."""

import numpy as np

# In radians a sample. The circle lies just outside the unit circle, so that an integrator counts as stable.
FREQUENCIES = np.concatenate([[0.0], np.geomspace(1e-6, np.pi, 180)])
RADIUS = 1 + 3e-6
BACK = np.exp(-1j * FREQUENCIES) / RADIUS  # z⁻¹
_WIDTHS = np.gradient(FREQUENCIES) / np.pi * np.r_[0.5, np.ones(len(FREQUENCIES) - 2), 0.5]


def delay(samples: np.ndarray | float) -> np.ndarray:
    """Interpolated between whole samples."""
    whole, part = np.divmod(samples, 1)
    back = BACK.reshape(-1, *[1] * np.ndim(samples))
    return np.exp(np.log(back) * whole) * (1 - part + part * back)


def resolvent(a: np.ndarray) -> np.ndarray:
    """(I − a·z⁻¹)⁻¹"""
    return np.linalg.inv(np.eye(len(a)) - a * BACK[:, None, None])


def least_sizes(response: np.ndarray) -> np.ndarray:
    """From each frequency to the next: behind a long delay, a resonance is narrower than their spacing."""
    steps = np.diff(response, axis=0, append=response[-1:])
    shares = -(response * steps.conj()).real / (np.abs(steps) ** 2 + 1e-300)
    return np.abs(response + shares.clip(0, 1) * steps)


def variance(response: np.ndarray) -> np.ndarray:
    """Of its output under white noise of variance 1, by Parseval's theorem."""
    return np.tensordot(_WIDTHS, np.abs(response) ** 2, 1)


def impulse_response(response: np.ndarray, samples: int = 16) -> np.ndarray:
    """Its first few samples, roughly: the frequencies are far apart at the top."""
    evenly = np.interp(np.linspace(0, np.pi, 4 * samples + 1), FREQUENCIES, response)
    return np.fft.irfft(evenly)[:samples]


class StepError:
    """The integral of the absolute error after a step, over so many samples, from the error's frequency response.

    The error at sample k is 2/π·∫Re E(ω)·cos(ωk)dω. Filon's rule takes Re E as straight between the points.
    """

    def __init__(self, samples: float) -> None:
        edges = np.geomspace(0.5, samples, 70)
        times, self._widths = np.sqrt(edges[1:] * edges[:-1])[:, None], np.diff(edges)
        ramps = np.diff(np.cos(times * FREQUENCIES)) / np.diff(FREQUENCIES) / times**2
        self._transform = -2 / np.pi * np.diff(ramps, prepend=0, append=0) * RADIUS**times

    def __call__(self, response: np.ndarray) -> np.ndarray:
        errors = np.tensordot(self._transform, (response.T / (1 - BACK)).real, (1, -1))
        return np.tensordot(self._widths, np.abs(errors), 1).T


def _turns(response: np.ndarray) -> np.ndarray:
    return np.angle(response[1:] * response[:-1].conj())


def unstable_zeros(response: np.ndarray, expected_turns: np.ndarray | float = 0.0) -> np.ndarray:
    """A causal return difference's zeros outside the circle, less its poles there, by the argument principle."""
    turns = _turns(response)
    turns -= 2 * np.pi * np.rint((turns - expected_turns) / (2 * np.pi))
    return -np.rint(np.nan_to_num(turns.sum(axis=0), nan=-1e3) / np.pi).astype(int)


def unstable_modes(differences: np.ndarray) -> np.ndarray:
    """The same for a matrix. Many loops turn its determinant too fast to follow, so the diagonal says how far."""
    expected = _turns(np.diagonal(differences, axis1=-2, axis2=-1)).clip(-0.5, 0.5).sum(axis=-1)
    return unstable_zeros(np.linalg.slogdet(differences)[0], expected)


def connected(links: np.ndarray) -> list[np.ndarray]:
    """The groups of places that a square matrix joins. A model of paths falls into many small ones."""
    rows, columns = np.nonzero((links != 0) | (links != 0).T)
    labels, before = np.arange(len(links)), None
    while before is None or (labels != before).any():
        before = labels.copy()
        np.minimum.at(labels, rows, before[columns])
        labels = labels[labels]
    return [np.flatnonzero(labels == label) for label in sorted(set(labels.tolist()))]
