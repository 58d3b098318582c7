"""How far a law that can calm itself should do so: a step further for each swing, and one back after a quiet time."""

MOST = 3
_QUIET_PERIODS = 30  # of the swing. Each time that it comes back, the wait is twice as long


class Caution:
    def __init__(self) -> None:
        self.level, self.why = 0, ""
        self._for_swings, self._swing, self._until, self._wait, self._relapses = 0, "", 0, 0, 0
        self._has_eased = False

    def note_swing(self, why: str, now: int, period: int, growing: bool) -> None:
        """Times are in samples."""
        self._for_swings, self._swing = MOST if growing else self.level + 1, why
        self._relapses, self._has_eased = self._relapses + self._has_eased, False
        self._wait = _QUIET_PERIODS * period * 2**self._relapses
        self._until = now + self._wait

    def review(self, now: int, mismatch: str) -> None:
        """`mismatch` says where the plant is livelier than its model, if it is."""
        if self._for_swings and now > self._until:
            self._for_swings, self._until, self._has_eased = self._for_swings - 1, now + self._wait, True
        self.level = max(self._for_swings, bool(mismatch))
        self.why = self._swing if self._for_swings else mismatch
