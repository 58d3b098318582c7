"""What the intervals of a fitted model's gains leave of an analysis."""

from collections.abc import Sequence

from controller.linear.fitted_gains import fitted_gains, lasting_paths
from controller.linear.open_directions import open_directions
from controller.model.process import Model


def judged_gain(model: Model, output: str, valve: str) -> tuple[float | None, str | None]:
    """Its uncertainty, in plain units at the nominal point, and its verdict, if the file has them."""
    paths = [path for path in lasting_paths(model, output) if path.input == valve]
    described = model.file.outputs[output]
    slope = (described.nominal or 1.0) if described.transform else 1.0
    widths = [slope * path.uncertainty for path in paths if path.uncertainty is not None]
    return max(widths, default=None), next((path.verdict for path in paths if path.verdict), None)


def to_test_again(model: Model) -> list[tuple[str, str]]:
    """(input, output)"""
    return list(dict.fromkeys((path.input, path.output) for path in model.file.paths if path.verdict == "test again"))


def is_pairing_sure(model: Model, pairs: Sequence[tuple[int, int]]) -> bool:
    """Of (controlled output, valve). A relative gain is a gain times its minor over the determinant: three signs."""
    gains, ends = fitted_gains(model), [(model.controlled[row], valve) for row, valve in pairs]
    parts = [ends, *([pair] for pair in ends), *([it for it in ends if it != pair] for pair in ends)]
    return not any(open_directions(gains, [y for y, _ in part], [u for _, u in part]) for part in parts)
