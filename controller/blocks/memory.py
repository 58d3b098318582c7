"""Carries what a running block remembers over to the same block with other settings."""

from typing import Any

from controller.model.history import History


def carry_over(old: Any, new: Any) -> Any:
    """What to use in place of `new`. A block names the attributes that hold its past in `MEMORY`."""
    if hasattr(new, "MEMORY"):
        for name in new.MEMORY:
            setattr(new, name, carry_over(getattr(old, name), getattr(new, name)))
        return new
    if isinstance(new, History):
        old.lengthen(new.reach)
    if isinstance(new, list | tuple):
        # A setting can add a state to a filter, which then starts at rest.
        return type(new)(map(carry_over, old, new)) if len(old) == len(new) else new
    return old
