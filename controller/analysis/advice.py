"""What an engineer should take from the analysis, in plain words."""

from collections.abc import Iterator

from controller.analysis.interaction import relative_gains
from controller.analysis.operability import Operability
from controller.analysis.pairing import one_sided_valves, split_range
from controller.analysis.sureness import to_test_again
from controller.linear.system import describe_root
from controller.model.steady import adjustments

_NEAR_SINGULAR = 10  # a relative gain at which an error of a tenth in one gain makes the matrix singular
_UNEQUAL = 0.8  # the shortest dead time, as a share of the longest


def advised_law(found: Operability) -> str | None:
    """mpc alone takes every structure of plant with no settings. None if no law can hold the plant."""
    return None if found.point is None or None in found.relative_orders.values() else "mpc"


def advise(found: Operability) -> list[str]:
    """The first line names the law to start with, or says why there is none."""
    unreached = [
        f"{name} has no relative order: no input reaches it here. Check its equations, or set controlled = false."
        for name, order in found.relative_orders.items()
        if order is None
    ]
    if found.point is None:
        return [_sentence(found.why_no_point), *unreached]
    adjusted = adjustments(found.model, found.point, found.at)
    advice = [*unreached, *_on_choice(found), *([_sentence(adjusted)] if adjusted else []), *_on_the_test(found)]
    if not found.model.controlled:
        return [*advice, *_on_dynamics(found)]
    return [*advice, *_on_pairing(found), *_on_disturbances(found), *_on_dynamics(found)]


def _sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."


def _one_sided(found: Operability) -> list[str]:
    valves = one_sided_valves(found.model, found.point) if found.point else []
    return [found.model.input_names[valve] for valve in valves]


def _on_the_test(found: Operability) -> Iterator[str]:
    if found.open_sign:
        yield _sentence(found.open_sign)
    if paths := ", ".join(f"{source} to {output}" for source, output in to_test_again(found.model)):
        yield f"`identify` said to test these paths again: {paths}."


def _on_pairing(found: Operability) -> Iterator[str]:
    outputs, inputs = found.system.d.shape
    if outputs > inputs:
        yield (
            f"There are more outputs ({outputs}) than inputs ({inputs}), so not all can be held at a setpoint. "
            "Set controlled = false on those that are only watched or kept within limits, "
            "or let a selector share a valve."
        )
    elif found.singular:
        yield (
            "The gain matrix is singular: the inputs cannot set the outputs independently at steady state. "
            "Control fewer outputs, or choose another operating point."
        )
    elif found.pairing_is_open:
        if inputs > 1:
            yield "No pairing is advised: the gains' intervals allow either sign of a relative gain. Test again first."
    elif found.pairing is None or found.rga is None:
        yield "No pairing has positive relative gains and a positive Niederlinski index. Use a multivariable law."
    elif found.point and (split := split_range(found.model, found.point)):
        ends = ", ".join(f"{name} = [{start:g}, {end:g}]" for name, (start, end) in split.ends.items())
        yield f"The valves pull opposite ways, so a single loop needs a split range: split = {{ {ends} }}."
    elif inputs > 1:
        # Spare valves stand still under single loops, so they take no share of the relative gains.
        paired = relative_gains(found.system.part(*zip(*found.pairing)).slow_gain())
        gains = [found.rga[pair] for pair in found.pairing] if paired is None else paired.diagonal().tolist()
        mild = all(0.7 <= gain <= 1.5 for gain in gains)
        yield (
            f"For single loops, pair {found.describe_pairs(found.pairing)} "
            f"(relative gains {', '.join(f'{gain:.3g}' for gain in gains)}). "
            + ("They need no decoupler." if mild else "They interact; use a decoupler or a multivariable law.")
        )
        if found.rga.diagonal().min() < 0:
            yield (
                "The pairing in file order has a negative relative gain. It can still be the faster one, but a loop "
                "of it is stable only while the others are closed and their valves have room to move."
            )
    if inputs > outputs and _one_sided(found) and found.point and not split_range(found.model, found.point):
        yield "In single loops, a valve at an end of its range needs a split range with one that pulls the other way."
    for pairs, kinds in found.decouplers.items():
        working = [f"{{ {kind} }}" for kind, problem in kinds if problem is None]
        if len(working) < len(kinds):
            yield f"Pairing {found.describe_pairs(pairs)}, these decouplers can run: {', '.join(working) or 'none'}."


def _on_disturbances(found: Operability) -> Iterator[str]:
    if short := [corner for corner in found.corners if not found.affordable(corner)]:
        worst = max(short, key=lambda corner: corner.cost)
        place = ", ".join(f"{name} = {x:g}" for name, x in zip(found.model.disturbance_names, worst.disturbances))
        yield (
            f"By the linear estimate the valves cannot cancel {len(short)} of {len(found.corners)} corners of the "
            f"disturbances, worst at {place}. Decide which output gives way, or widen the valves' ranges."
        )
    elif found.corners:
        yield "The valves can cancel every corner of the disturbances' ranges."


def _on_dynamics(found: Operability) -> Iterator[str]:
    system, model = found.system, found.model
    growing, inverse = system.right_half_plane(system.poles()), system.right_half_plane(system.zeros())
    if growing:
        yield (
            f"The plant is unstable here (pole at {describe_root(growing[0], model)}), so two_dof, chen and smith "
            "cannot hold it, and neither can a PLC that only holds its valves: give the PLC a local loop or a trip."
        )
    elif system.integrating:
        yield "The plant integrates. For single loops use pid: smith leaves an offset, and chen needs a gain."
    if inverse and not found.open_sign:  # a determinant of the wrong sign makes a false zero
        yield (
            f"The zero dynamics are unstable (zero at {describe_root(inverse[0], model)}), so two_dof and observer, "
            f"which invert the plant, cannot run here. "
            f"For single loops, use {'direct_synthesis or pid' if growing else 'pid or smith'}."
        )
    elif found.pairing and None not in found.relative_orders.values():
        yield (
            f"The plant is {'stable and ' if found.stable else ''}minimum phase here. "
            "`loopwright tune` shows which other laws suit it, with their margins."
        )
    if found.other_points:
        yield f"There are {len(found.other_points)} other steady state(s); a large upset can leave the plant at one."


def _on_choice(found: Operability) -> Iterator[str]:
    if (law := advised_law(found)) is None:
        return
    if not found.model.controlled:
        yield (
            f"No output is controlled, so only {law} can run. Give a measurement a low_limit or a high_limit in "
            f"controller.toml, and {law} keeps it inside."
        )
        return
    reasons = "; ".join(_reasons_for_mpc(found))
    because = f" It suits because {reasons}." if reasons else ""
    yield f'Start with type = "{law}", which needs no pairing and no tuning.{because}'


def _reasons_for_mpc(found: Operability) -> Iterator[str]:
    setpoints, valves = found.system.d.shape
    if not (found.minimum_phase or found.open_sign):
        yield "the plant has an inverse response"
    if (delays := found.dead_times) and min(delays) < _UNEQUAL * max(delays):
        shortest, longest = (delay / found.model.time_unit_s for delay in (min(delays), max(delays)))
        yield f"the dead times are unequal ({shortest:.3g} to {longest:.3g} {found.model.file.time_unit})"
    if valves > setpoints:
        yield "there are more valves than setpoints (minimise or rest says what the spare ones do)"
    elif valves < setpoints:
        yield "there are fewer valves than setpoints (priority says which gives way)"
    if names := _one_sided(found):
        yield f"{' and '.join(names)} can move only one way from here"
    if found.rga is not None and (largest := abs(found.rga).max()) > _NEAR_SINGULAR:
        yield f"the gains are nearly singular (a relative gain of size {largest:.3g})"
    if found.sign_change:
        valve, position = found.sign_change
        what = "gain" if valves == 1 else "determinant of the gains"
        yield f"the {what} changes sign near {valve} = {position:.2g}"
