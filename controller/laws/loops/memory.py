"""Carries what a running block remembers over to the same block with other settings."""

from typing import Any

from controller.model.history import History


def carry_over(old: Any, new: Any) -> Any:
    """What to use in place of `new`. A block names the attributes that hold its past in `MEMORY`.

    That past balanced the old settings. A block's `rebalance(old)` then shifts it, so that where the old block would
    have rested the new one rests too, with the same output. Parts are rebalanced before the whole.
    """
    if hasattr(new, "MEMORY"):
        for name in new.MEMORY:
            setattr(new, name, carry_over(getattr(old, name), getattr(new, name)))
        new.rebalance(old)
        return new
    if isinstance(new, History):
        old.lengthen(new.reach)
    if isinstance(new, list | tuple):
        return type(new)(carry_over(*pair) for pair in zip(old, new, strict=True))
    return old
