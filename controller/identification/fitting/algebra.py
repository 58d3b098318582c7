"""Least squares among series that differ greatly in size, and of which some may be all but alike."""

import numpy as np


def inverse(products: np.ndarray, ridge: float = 1e-9) -> np.ndarray:
    sizes = np.sqrt(np.abs(np.diag(products))) + 1e-60
    return np.linalg.inv(products / sizes / sizes[:, None] + ridge * np.eye(len(sizes))) / sizes / sizes[:, None]


def orthonormal(series: np.ndarray) -> np.ndarray:
    """Rows that span the same space, less any direction that is all but missing from it."""
    scaled = series / (np.linalg.norm(series, axis=1, keepdims=True) + 1e-300)
    strengths, directions = np.linalg.eigh(scaled @ scaled.T)
    kept = strengths > 1e-9
    return (directions[:, kept] / np.sqrt(strengths[kept])).T @ scaled


def left_by(series: np.ndarray, values: np.ndarray) -> np.ndarray:
    basis = orthonormal(series)
    return values - (basis @ values) @ basis
