"""An analysis as data and as tables, for the command and for Python alike."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from controller.analysis.advice import advise, advised_law
from controller.analysis.interaction import decoupled_relative_gain
from controller.analysis.operability import Operability
from controller.analysis.sureness import judged_gain
from controller.linear.system import describe_root
from controller.model.steady import SteadyState

_COMPENSATIONS = 0.0, 0.5, 0.8, 0.9, 0.95, 1.0, 1.05
_GAIN_ERRORS = 0.8, 0.9, 1.0, 1.1, 1.2


class Table(NamedTuple):
    headings: Sequence[str]
    rows: Sequence[Sequence[Any]]
    title: str


def _named(found: Operability, point: SteadyState | None) -> dict[str, dict[str, float | None]]:
    names = {"states": found.model.state_names, "inputs": found.model.input_names, "outputs": found.model.output_names}
    if point is None:
        return {key: dict.fromkeys(names[key]) for key in names}
    return {key: dict(zip(names[key], it)) for key, it in zip(names, (point.states, point.values, point.outputs))}


def _algebraic(found: Operability, point: SteadyState | None) -> dict[str, float | None]:
    names = found.model.file.algebraic
    if not (point and names):
        return dict.fromkeys(names)
    return dict(zip(names, found.model.algebraic_values(*point.states, *point.values)))


def as_data(found: Operability) -> dict[str, Any]:
    """For JSON."""
    model = found.model
    judged = [[judged_gain(model, output, valve) for valve in model.input_names] for output in model.controlled_names]

    def roots(found_roots: Any) -> Any:
        return None if found_roots is None else [[z.real, z.imag] for z in (found_roots * model.time_unit_s).tolist()]

    return {
        **_named(found, found.point),
        "algebraic": _algebraic(found, found.point),
        "poles": roots(found.poles),
        "zeros": roots(found.zeros),
        "gain": None if found.gain is None else found.gain.tolist(),
        "uncertainty": [[width for width, _ in row] for row in judged],
        "verdicts": [[verdict for _, verdict in row] for row in judged],
        "sign_open": bool(found.open_sign),
        "rga": None if found.rga is None else found.rga.tolist(),
        "niederlinski": found.niederlinski,
        "relative_order": dict.fromkeys(model.controlled_names) | found.relative_orders,
        "stable": found.stable,
        "minimum_phase": found.minimum_phase,
        "pairing": found.pairing and {model.controlled_names[y]: model.input_names[u] for y, u in found.pairing},
        "other_steady_states": [_named(found, point) | {"stable": stable} for point, stable in found.other_points],
        "disturbance_cost": [
            {
                "disturbances": dict(zip(model.disturbance_names, corner.disturbances)),
                "inputs": dict(zip(model.input_names, corner.inputs)),
                "cost": corner.cost,
                "affordable": found.affordable(corner),
            }
            for corner in found.corners
        ],
        "law": advised_law(found),
        "advice": advise(found),
    }


def sections(found: Operability) -> Iterator[Table | str]:
    """Tables, and the lines between them."""
    yield from _dynamics(found)
    yield from _interaction(found)


def _dynamics(found: Operability) -> Iterator[Table | str]:
    model = found.model
    if found.point and found.poles is not None and found.zeros is not None:
        points = [(found.point, found.stable), *found.other_points]
        columns = [_named(found, point) | {"algebraic": _algebraic(found, point)} for point, _ in points]
        file = model.file
        units = {name: it.unit for name, it in {**file.algebraic, **file.states, **file.inputs, **file.outputs}.items()}
        rows = {
            name: [name, units[name], *(column[key][name] for column in columns)]
            for key in ("inputs", "outputs", "states", "algebraic")
            for name in columns[0][key]
            if name in units
        }
        stable = ["Stable", "", *("yes" if is_stable else "no" for _, is_stable in points)]
        yield Table(["", "Unit", "Here", *["Another"] * (len(points) - 1)], [*rows.values(), stable], "Steady state")
        for label, roots in (("Poles", found.poles), ("Zeros (the zero dynamics)", found.zeros)):
            yield f"{label}: {', '.join(describe_root(root, model) for root in roots if root.imag >= 0) or 'none'}"
    orders = [f"{name} {'none' if order is None else order}" for name, order in found.relative_orders.items()]
    why_none = "cannot be computed" if model.controlled else "no output is controlled"
    yield f"Relative orders: {', '.join(orders) or why_none}\n"


def _intervals(found: Operability) -> Iterator[Table | str]:
    model = found.model

    def cell(output: str, valve: str) -> str:
        width, verdict = judged_gain(model, output, valve)
        return ", ".join(filter(None, [None if width is None else f"± {width:.3g}", verdict]))

    cells = {output: [cell(output, valve) for valve in model.input_names] for output in model.controlled_names}
    if any(map(any, cells.values())):
        rows = [[output, *(it or "-" for it in row)] for output, row in cells.items()]
        yield Table(["", *model.input_names], rows, "The gains' 95 % intervals, and their verdicts")


def _interaction(found: Operability) -> Iterator[Table | str]:
    model, rga = found.model, found.rga

    def table_of(matrix: Any, title: str) -> Table:
        return Table(["", *model.input_names], [[y, *row] for y, row in zip(model.controlled_names, matrix)], title)

    if found.gain is not None:
        yield table_of(found.gain, "Steady-state gains")
    yield from _intervals(found)
    if rga is not None and rga.size > 1:
        yield table_of(rga, "Relative gains" + " (signs open)" * found.pairing_is_open)
    if found.niederlinski is not None and len(model.input_names) > 1:
        yield f"Niederlinski index, paired in file order: {found.niederlinski:.4g}\n"
    if found.corners:
        yield Table(
            [*model.disturbance_names, "Cost", *model.input_names, "Within the valves' ranges"],
            [[*c.disturbances, c.cost, *c.inputs, "yes" if found.affordable(c) else "no"] for c in found.corners],
            "Disturbance Cost, and the inputs that cancel each corner",
        )
    for pairs, kinds in found.decouplers.items():
        rows = [(kind, f"no: {problem}" if problem else "yes") for kind, problem in kinds]
        yield Table(["Decoupler", "Can run"], rows, f"Pairing {found.describe_pairs(pairs)}")
    if rga is not None and rga.shape == (2, 2) and abs(rga[0, 0]) > 1e-9:
        yield Table(
            ["compensation", *(f"×{error:g}" for error in _GAIN_ERRORS)],
            [[e, *(decoupled_relative_gain(rga[0, 0], e, d) for d in _GAIN_ERRORS)] for e in _COMPENSATIONS],
            "Relative gain behind a simplified decoupler, if the first gain is really",
        )
