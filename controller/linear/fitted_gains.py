"""The steady-state gains of a model's paths, with what the record left unsure of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controller.model.process import Model
from controller.settings.model import LinearPath


class Gains(NamedTuple):
    """Rows are outputs, and err independently. Covariances are scaled to the 95 % intervals."""

    matrix: np.ndarray
    covariances: np.ndarray  # by output, valve and valve

    def half_widths(self, move: np.ndarray) -> np.ndarray:
        """Of the interval of what this move does to each output."""
        return np.sqrt((self.covariances @ move @ move).clip(0))

    def uncorrelated(self) -> "Gains":
        """As if each gain erred by itself."""
        return Gains(self.matrix, self.covariances * np.eye(self.matrix.shape[1]))

    def part(self, outputs: Sequence[int], valves: Sequence[int]) -> "Gains":
        return Gains(self.matrix[np.ix_(outputs, valves)], self.covariances[np.ix_(outputs, valves, valves)])


def lasting_paths(model: Model, output: str) -> list[LinearPath]:
    """Those that decide where it goes in the end: beside a valve's integrator, no other path counts."""
    paths = [path for path in model.file.paths if path.output == output]
    ramps = any(path.integrating and path.input in model.input_names for path in paths)
    return [path for path in paths if path.integrating or not ramps]


def fitted_gains(model: Model) -> Gains:
    """For each valve's whole range, in the units of the paths. An output that has a formula gets a row of zeros."""
    names, spans = model.input_names, np.array(model.input_spans)
    matrix = np.zeros((len(model.output_names), len(names)))
    widths, correlations = np.zeros_like(matrix), np.tile(np.eye(len(names)), (len(matrix), 1, 1))
    for row, (name, output) in enumerate(model.file.outputs.items()):
        for path in lasting_paths(model, name) if output.value is None else ():
            if path.input not in names:
                continue
            column = names.index(path.input)
            matrix[row, column] += path.gain
            widths[row, column] = max(widths[row, column], path.uncertainty or 0.0)
            for other in path.correlation.keys() & set(names) - {path.input}:
                pair = [column, names.index(other)]
                correlations[row, pair, pair[::-1]] = path.correlation[other]
    widths *= spans
    return Gains(matrix * spans, correlations * widths[:, :, None] * widths[:, None, :])
