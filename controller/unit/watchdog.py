"""Whether the PLC answers, and for how long its silence is borne."""

from controller.model.sample import MAX_CATCH_UP_TICKS
from controller.settings.controller import ControllerFile

_BORNE_S, _BORNE_SAMPLES = 3.0, 4  # without a handshake, whose timeout would say


class Watchdog:
    def __init__(self, settings: ControllerFile, timeout: float | None) -> None:
        """`timeout` replaces the handshake's."""
        if tags := settings.plc.handshake:
            self.timeout_samples = self.patience_samples = (timeout or tags.timeout) / settings.sample_time
        else:
            self.timeout_samples = MAX_CATCH_UP_TICKS
            self.patience_samples = min(max(_BORNE_S / settings.sample_time, _BORNE_SAMPLES), MAX_CATCH_UP_TICKS)
        self.linked, self.problem = False, ""
        self._late, self._missed_ticks, self._unlinked_ticks = "", 0, 0

    def bears(self, why: str, ticks: int) -> bool:
        """Whether one more sample can be missed."""
        if not self.linked or self._missed_ticks + ticks > self.patience_samples:
            return False
        self._late = why
        self._missed_ticks += ticks
        return True

    def outlasted(self, ticks: int) -> str:
        """Why readings that come now are too late to go on from."""
        return self._late if self._missed_ticks and self._missed_ticks + ticks > self.patience_samples else ""

    def lose(self, why: str, ticks: int) -> int:
        """Returns the ticks with those that were missed."""
        self.linked, self.problem = False, why
        ticks, self._missed_ticks = ticks + self._missed_ticks, 0
        self._unlinked_ticks += ticks
        return ticks

    def regain(self, ticks: int) -> tuple[int, int]:
        """Returns the ticks with those that were missed, and the ticks that passed without a link."""
        passed = ticks + self._missed_ticks, self._unlinked_ticks
        self.linked, self.problem, self._missed_ticks, self._unlinked_ticks = True, "", 0, 0
        return passed
