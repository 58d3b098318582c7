"""`loopwright analyze`"""

import re
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from controller.support.commands import AsJson, named_values, numbers, print_json, print_table, printable
from controller.support.errors import within

if TYPE_CHECKING:
    from controller.analysis.operability import Operability
    from controller.model.steady import SteadyState

_AT = "Analyse where an input, output, disturbance or parameter has this value."
_COMPENSATIONS = 0.0, 0.5, 0.8, 0.9, 0.95, 1.0, 1.05
_GAIN_ERRORS = 0.8, 0.9, 1.0, 1.1, 1.2


def analyze(
    file: Annotated[Path, typer.Argument(metavar="MODEL.toml", help="The model file.")],
    at: Annotated[list[str] | None, typer.Option(metavar="NAME=VALUE", help=_AT)] = None,
    as_json: AsJson = False,
) -> None:
    """Say how the plant behaves at a steady state, and what is safe to run."""
    from controller.analysis.advice import advise, advised_law
    from controller.analysis.operability import Operability
    from controller.model.process import load_model

    wanted = {name: numbers(text, 1, f"--at {name}")[0] for name, text in named_values(at, "--at", "T=350").items()}
    model = load_model(file)
    with within(f"{file}: --at"):
        found = Operability(model, wanted)
    if as_json:
        print_json(_as_data(found) | {"law": advised_law(found), "advice": advise(found)})
    else:
        _print_dynamics(found)
        _print_interaction(found)
        print("Advice")
        for line in advise(found):
            print(_wrapped(printable(line)))
    if found.point is None:
        raise typer.Exit(1)


def _wrapped(advice: str) -> str:
    """A command with flags gets a line of its own, so that it can be copied."""
    first, *others = re.split(r" `(loopwright [^`]* --[^`]*)`;? ?", advice)
    lines = textwrap.wrap(first, 100, initial_indent="- ", subsequent_indent="  ")
    for command, rest in zip(others[::2], others[1::2]):
        lines += [f"    {command}", *textwrap.wrap(rest, 100, initial_indent="  ", subsequent_indent="  ")]
    return "\n".join(lines)


def _named(found: "Operability", point: "SteadyState | None") -> dict[str, dict[str, float | None]]:
    names = {"states": found.model.state_names, "inputs": found.model.input_names, "outputs": found.model.output_names}
    if point is None:
        return {key: dict.fromkeys(names[key]) for key in names}
    return {key: dict(zip(names[key], it)) for key, it in zip(names, (point.states, point.values, point.outputs))}


def _algebraic(found: "Operability", point: "SteadyState | None") -> dict[str, float | None]:
    names = found.model.file.algebraic
    if not (point and names):
        return dict.fromkeys(names)
    return dict(zip(names, found.model.algebraic_values(*point.states, *point.values)))


def _as_data(found: "Operability") -> dict[str, Any]:
    from controller.analysis.sureness import judged_gain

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
    }


def _print_dynamics(found: "Operability") -> None:
    from controller.linear.system import describe_root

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
        print_table(["", "Unit", "Here", *["Another"] * (len(points) - 1)], [*rows.values(), stable], "Steady state")
        for label, roots in (("Poles", found.poles), ("Zeros (the zero dynamics)", found.zeros)):
            print(f"{label}: {', '.join(describe_root(root, model) for root in roots if root.imag >= 0) or 'none'}")
    orders = [f"{name} {'none' if order is None else order}" for name, order in found.relative_orders.items()]
    why_none = "cannot be computed" if model.controlled else "no output is controlled"
    print(f"Relative orders: {', '.join(orders) or why_none}\n")


def _print_intervals(found: "Operability") -> None:
    from controller.analysis.sureness import judged_gain

    model = found.model

    def cell(output: str, valve: str) -> str:
        width, verdict = judged_gain(model, output, valve)
        return ", ".join(filter(None, [None if width is None else f"± {width:.3g}", verdict]))

    cells = {output: [cell(output, valve) for valve in model.input_names] for output in model.controlled_names}
    if any(map(any, cells.values())):
        rows = [[output, *(it or "-" for it in row)] for output, row in cells.items()]
        print_table(["", *model.input_names], rows, "The gains' 95 % intervals, and their verdicts")


def _print_interaction(found: "Operability") -> None:
    from controller.analysis.interaction import decoupled_relative_gain

    model, rga = found.model, found.rga

    def print_matrix(matrix: Any, title: str) -> None:
        print_table(["", *model.input_names], [[y, *row] for y, row in zip(model.controlled_names, matrix)], title)

    if found.gain is not None:
        print_matrix(found.gain, "Steady-state gains")
    _print_intervals(found)
    if rga is not None and rga.size > 1:
        print_matrix(rga, "Relative gains" + " (signs open)" * found.pairing_is_open)
    if found.niederlinski is not None and len(model.input_names) > 1:
        print(f"Niederlinski index, paired in file order: {found.niederlinski:.4g}\n")
    if found.corners:
        print_table(
            [*model.disturbance_names, "Cost", *model.input_names, "Within the valves' ranges"],
            [[*c.disturbances, c.cost, *c.inputs, "yes" if found.affordable(c) else "no"] for c in found.corners],
            "Disturbance Cost, and the inputs that cancel each corner",
        )
    for pairs, kinds in found.decouplers.items():
        rows = [(kind, f"no: {problem}" if problem else "yes") for kind, problem in kinds]
        print_table(["Decoupler", "Can run"], rows, f"Pairing {found.describe_pairs(pairs)}")
    if rga is not None and rga.shape == (2, 2) and abs(rga[0, 0]) > 1e-9:
        print_table(
            ["compensation", *(f"×{error:g}" for error in _GAIN_ERRORS)],
            [[e, *(decoupled_relative_gain(rga[0, 0], e, d) for d in _GAIN_ERRORS)] for e in _COMPENSATIONS],
            "Relative gain behind a simplified decoupler, if the first gain is really",
        )
