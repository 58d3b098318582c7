"""Linear state-space systems: poles, zeros, gains and transfer functions in minimal form."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.model.process import Model
from controller.model.steady import SteadyState


@dataclass(frozen=True)
class Rational:
    """gain · Π(s − zero) / Π(s − pole)"""

    gain: float
    zeros: tuple[complex, ...] = ()
    poles: tuple[complex, ...] = ()

    def __call__(self, s: complex) -> complex:
        return complex(self.gain * np.prod([s - z for z in self.zeros]) / np.prod([s - p for p in self.poles]))

    def __mul__(self, other: "Rational") -> "Rational":
        """The product in minimal form."""
        if self.gain * other.gain == 0:
            return Rational(0.0)
        zeros, poles = [], [*self.poles, *other.poles]
        size = max((abs(root) for root in (*poles, *self.zeros, *other.zeros)), default=0.0)
        for zero in (*self.zeros, *other.zeros):
            twin = min(poles, key=lambda pole: abs(pole - zero), default=None)
            if twin is not None and abs(twin - zero) <= 1e-6 * abs(zero) + 1e-10 * size:
                poles.remove(twin)
            else:
                zeros.append(zero)
        return Rational(self.gain * other.gain, tuple(zeros), tuple(poles))

    def __truediv__(self, other: "Rational") -> "Rational":
        return self * Rational(1 / other.gain, other.poles, other.zeros)

    @property
    def proper(self) -> bool:
        return len(self.zeros) <= len(self.poles)

    @property
    def unstable_poles(self) -> list[complex]:
        """Those on the imaginary axis too."""
        size = max((abs(root) for root in (*self.poles, *self.zeros)), default=0.0)
        return [pole for pole in self.poles if pole.real >= -1e-10 * size]

    def realised(self) -> "LinearSystem":
        """In controllable canonical form; the function must be proper."""
        order = len(self.poles)
        below = np.atleast_1d(np.poly(self.poles)).real
        above = np.zeros(order + 1)
        above[order - len(self.zeros) :] = self.gain * np.atleast_1d(np.poly(self.zeros)).real
        a = np.eye(order, k=-1)
        a[:1] = -below[1:]
        return LinearSystem(a, np.eye(order, 1), (above[1:] - above[0] * below[1:])[None], above[None, :1])


@dataclass(frozen=True)
class LinearSystem:
    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    d: np.ndarray

    def part(self, outputs: Sequence[int], inputs: Sequence[int]) -> "LinearSystem":
        rows, columns = list(outputs), list(inputs)
        return LinearSystem(self.a, self.b[:, columns], self.c[rows], self.d[rows][:, columns])

    def response(self, s: complex) -> np.ndarray:
        return self.c @ np.linalg.solve(s * np.eye(len(self.a)) - self.a, self.b) + self.d

    def poles(self) -> np.ndarray:
        return np.sort_complex(np.linalg.eigvals(self.a))

    def _rate(self) -> float:
        return float(np.abs(self.poles()).max(initial=0.0)) or 1.0

    def right_half_plane(self, roots: np.ndarray) -> list[complex]:
        """The roots in the right half plane."""
        least = 1e-9 * self._rate()
        return [complex(root) for root in roots if root.real > least]

    @property
    def integrating(self) -> bool:
        return bool((np.abs(self.poles()) < 1e-10 * self._rate()).any())

    def gain(self) -> np.ndarray | None:
        """At steady state; None where an integrator makes it infinite."""
        return None if self.integrating else self.response(0.0).real

    def slow_gain(self) -> np.ndarray:
        """The gain, or with an integrator the response far below every other pole, which has the same ratios."""
        if not self.integrating:
            return self.response(0.0).real
        sizes = np.abs(self.poles())
        return self.response(1e-5 * sizes[sizes > 1e-10 * self._rate()].min(initial=1.0)).real

    def zeros(self) -> np.ndarray:
        """Invariant zeros, by the reduction of Emami-Naeini and Van Dooren, which leaves none at infinity to filter."""
        rate = self._rate()
        a, b, c, d = self.a / rate, self.b / rate, self.c, self.d
        columns = np.linalg.norm(np.vstack([b, d]), axis=0)
        b, d = b / np.where(columns, columns, 1), d / np.where(columns, columns, 1)
        rows = np.linalg.norm(np.hstack([c, d]), axis=1, keepdims=True)
        a, b, c, d = _reduce(a, b, c / np.where(rows, rows, 1), d / np.where(rows, rows, 1))
        a, b, c, d = _reduce(a.T, c.T, b.T, d.T)
        return np.sort_complex(np.linalg.eigvals(a - b @ np.linalg.pinv(d) @ c) * rate)

    def determinant(self) -> Rational:
        """Of the transfer matrix, in minimal form; for one input and one output, the transfer function."""
        probe = self._rate() * (0.7 + 1.1j)
        response = self.response(probe)
        if response.size == 0:
            return Rational(1.0)
        if is_singular(response):
            return Rational(0.0)
        shape = Rational(1.0, tuple(self.zeros())) * Rational(1.0, (), tuple(self.poles()))
        return Rational((np.linalg.det(response) / shape(probe)).real, shape.zeros, shape.poles)

    def sampled(self, sample_time: float) -> "LinearSystem":
        """Exact for inputs that are held between samples."""
        n = len(self.a)
        block = np.zeros((n + self.b.shape[1],) * 2)
        block[:n] = np.hstack([self.a, self.b]) * sample_time
        held = _exponential(block)
        return LinearSystem(held[:n, :n], held[:n, n:], self.c, self.d)


def _exponential(matrix: np.ndarray) -> np.ndarray:
    """By scaling and squaring. SciPy has this, but importing it would add a quarter to the service's start-up."""
    halvings = max(0, int(np.frexp(np.abs(matrix).sum(axis=0).max(initial=0.0))[1]) + 1)
    result = term = np.eye(len(matrix))
    for order in range(1, 16):
        term = term @ matrix / (order * 2.0**halvings)
        result = result + term
    return np.linalg.matrix_power(result, 2**halvings)


def is_singular(matrix: np.ndarray) -> bool:
    """Whether the rank falls short, whatever the units of the rows and columns."""
    for axis in (1, 0):
        sizes = np.abs(matrix).max(axis=axis, keepdims=True)
        matrix = matrix / np.where(sizes, sizes, 1)
    return bool(np.linalg.svd(matrix, compute_uv=False)[-1] < 1e-10)


def _reduce(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> tuple[np.ndarray, ...]:
    """A smaller system with the same zeros whose `d` has full row rank."""
    tolerance = 1e-11 * max(1.0, float(np.abs(a).max(initial=0.0)))
    while True:
        left, sizes, _ = np.linalg.svd(d)
        rank = int((sizes > tolerance).sum())
        c, d = left.T @ c, left.T @ d
        _, sizes, right = np.linalg.svd(c[rank:])
        pinned = int((sizes > tolerance).sum())
        if pinned == 0:
            return a, b, c[:rank], d[:rank]
        basis, kept = right[::-1].T, len(a) - pinned
        a, b, c = basis.T @ a @ basis, basis.T @ b, c[:rank] @ basis
        c, d = np.vstack([a[kept:, :kept], c[:, :kept]]), np.vstack([b[kept:], d[:rank]])
        a, b = a[:kept, :kept], b[:kept]


def linearise(model: Model, point: SteadyState) -> LinearSystem:
    """From the inputs, then the disturbances, to every output; per second, and without dead times."""
    at = model.jacobians(point.states, point.values)
    count = len(model.input_names) + len(model.disturbance_names)
    # Scaled states keep rank decisions independent of the model's units.
    scales = np.array(model.state_scales)
    return LinearSystem(
        at.a * scales / scales[:, None], at.b[:, :count] / scales[:, None], at.c * scales, at.d[:, :count]
    )


def relative_orders(system: LinearSystem) -> list[int | None]:
    """How often each output is differentiated before an input appears; None if none ever does."""
    orders: list[int | None] = []
    for row, direct in zip(system.c, system.d):
        order, size = (0 if direct.any() else None), np.abs(row)
        for count in range(1, len(system.a) + 1):
            if order is None and (np.abs(row @ system.b) > 1e-10 * (size @ np.abs(system.b))).any():
                order = count
            scale = size.max(initial=0.0) or 1.0
            row, size = row @ system.a / scale, size @ np.abs(system.a) / scale
        orders.append(order)
    return orders


def describe_root(root: complex, model: Model) -> str:
    root *= model.time_unit_s
    wave = f" ± {abs(root.imag):.4g}i" if abs(root.imag) > 1e-9 * abs(root) else ""
    return f"{root.real:+.4g}{wave} /{model.file.time_unit}"
