"""A linear system in the two forms that a model.toml has: paths, and states with equations."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag, matrix_balance

from controller.linear.system import LinearSystem, Rational

_MOST_LAGS = 6
_CLUSTER = 0.03  # rounding spreads a sixfold root over about a tenth of this share of its size
_RANK = 1e-10


def _gathered(roots: Sequence[complex]) -> list[complex]:
    """Rounding splits a repeated root into a ring, whose mean is exact."""
    means = [complex(np.mean([it for it in roots if abs(it - root) <= _CLUSTER * abs(root)])) for root in roots]
    same = np.allclose(np.poly(means), np.poly(roots), rtol=1e-9, atol=0)
    return [it.real + 0j if abs(it.imag) < 1e-9 * abs(it) else it for it in (means if same else map(complex, roots))]


def as_path(function: Rational, unit: str) -> dict[str, Any] | None:
    """gain · (lead·s + 1) / (s · (τ²s² + 2ζτs + 1) · Π(τs + 1)), each factor being optional. None if it is not that."""
    size = max(map(abs, (*function.poles, *function.zeros)), default=0.0)
    poles, zeros = _gathered([it for it in function.poles if abs(it) > 1e-12 * size]), function.zeros
    integrators, pairs = len(function.poles) - len(poles), [it for it in poles if it.imag > 0]
    if max(integrators, len(pairs), len(zeros)) > 1 or len(poles) - len(pairs) > _MOST_LAGS:
        return None
    if any(it.real >= -1e-12 * size for it in poles) or any(abs(it) <= 1e-12 * size for it in zeros):
        return None
    lags = [*(1 / abs(it) for it in pairs), *sorted((-1 / it.real for it in poles if not it.imag), reverse=True)]
    path = {
        "gain": Rational(function.gain, zeros, tuple(poles))(0).real,
        "time_constants": [f"{lag!r} {unit}" for lag in lags],
        "integrating": bool(integrators),
    }
    path |= {"damping": -pairs[0].real / abs(pairs[0])} if pairs else {}
    return path | ({"lead": f"{-1 / float(zeros[0].real)!r} {unit}"} if zeros else {})


def joined(functions: Mapping[tuple[int, int], Rational], outputs: int, inputs: int) -> LinearSystem:
    """A minimal system for functions by output and input: an unstable pole that two share must be one state."""
    parts = {place: function.realised() for place, function in functions.items()}
    a = block_diag(np.zeros((0, 0)), *(part.a for part in parts.values()))
    b, c, d, at = np.zeros((len(a), inputs)), np.zeros((outputs, len(a))), np.zeros((outputs, inputs)), 0
    for (output, source), part in parts.items():
        own = slice(at, at := at + len(part.a))
        b[own, source], c[output, own], d[output, source] = part.b[:, 0], part.c[0], part.d[0, 0]
    if len(a):
        a, (scales, _) = matrix_balance(a, permute=False, separate=True)
        b, c = b / scales[:, None], c * scales
    if len(parts) > 1:
        a, b, c = _reachable(a, b, c)
        a, c, b = (it.T for it in _reachable(a.T, c.T, b.T))
    return LinearSystem(a, b, c, d)


def _reachable(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The part that the inputs can move, by Arnoldi's process."""
    basis, waiting = np.zeros((len(a), 0)), [(column, np.linalg.norm(column)) for column in b.T]
    while waiting and basis.shape[1] < len(a):
        way, size = waiting.pop(0)
        for _ in range(2):  # once leaves too much rounding
            way = way - basis @ (basis.T @ way)
        if np.linalg.norm(way) > _RANK * size:
            basis = np.column_stack([basis, way / np.linalg.norm(way)])
            waiting.append((a @ basis[:, -1], np.linalg.norm(a)))
    return (a, b, c) if basis.shape[1] == len(a) else (basis.T @ a @ basis, basis.T @ b, c @ basis)


def formula(factors: np.ndarray, terms: Sequence[str], constant: float = 0.0) -> str:
    products = [f"{factor!r} * {term}" for factor, term in zip(factors.tolist(), terms) if factor]
    return " + ".join([repr(constant)] * bool(constant or not products) + products)
