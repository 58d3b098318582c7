"""Finds a reading that stands perfectly still while the valves should have moved it."""

import numpy as np

from controller.diagnostics.finding import Finding, Moment
from controller.diagnostics.window import ROWS_PER_RESPONSE, Window
from controller.signals.validation import SignalCheck

# Shares of a measurement's range.
_BEGUN = 0.002
_UNSEEN, _UNSEEN_IF_NOISE_STOPPED, _UNSEEN_IF_COARSE = 0.02, 0.01, 0.05  # how far the model may take it
_COARSE, _COARSEST = 0.001, 0.1  # sizes of a count
# Shares of a valve's range. Stiction swallows smaller moves.
_LEAST_MOVE, _LEAST_MOVE_IF_COARSE = 0.012, 0.06
_FIRST_REPORT_ROWS = 4 * ROWS_PER_RESPONSE


class Stillness:
    def __init__(self, window: Window, output: int, check: SignalCheck, patience: int) -> None:
        self._window, self._output, self._check, self._patience = window, output, check, patience
        self.since: Moment | None = None  # when the reading stopped, with the valves of just before
        self._stopped_at = self._change_count = 0
        self._ramp = 0.0  # an integrator's expected effect goes on at this rate while a valve is meeting a load
        self._overdue = 0  # rows for which it should have been moving

    def restart(self) -> None:
        self.since, self._overdue = None, 0

    def look(self, own_valves: list[int], last_probe: int) -> Finding | None:
        """`last_probe` is the last row at which a setpoint was stepped or a valve reached its limit, a while ago."""
        window, output, check = self._window, self._output, self._check
        if check.activity.change_count != self._change_count or check.at_an_end:
            self._change_count = check.activity.change_count
            self.restart()
        if check.activity.still_for < window.stride or check.at_an_end:
            return None
        if self.since is None:
            self._begin()
        assert self.since is not None
        origin = float(self.since.expected[output].sum()) + self._ramp * (window.count - self._stopped_at)
        due = float(window.expected(1)[0, output].sum()) - origin
        self._overdue = self._overdue + 1 if abs(due) > _BEGUN else 0
        if abs(due) > _UNSEEN_IF_NOISE_STOPPED and check.noise_has_stopped:
            check.call_frozen()
        elif self._overdue > self._rows_to_wait(due):
            delayed = float(window.effects.total[output].sum()) - origin - due - self._ramp * window.lags[output].max()
            if self._too_far(self.since, due, due + delayed, probed=last_probe >= self._stopped_at - 1):
                valves = [window.plant.model.input_names[valve] for valve in own_valves]
                why = f"measurement {check.name} stands still through a large move, so it is frozen"
                why += f" or valve {' and '.join(valves)} is stuck" if valves else ""
                return Finding(why, (check.name, *valves), dead_sensors={output: self.since})
        return None

    def _begin(self) -> None:
        window, output = self._window, self._output
        self.since, self._stopped_at = (
            Moment.of(window, 0, 1)._replace(valves=Moment.of(window, 2, 2).valves),
            window.count,
        )
        before = window.expected(6)[:4, output].sum(axis=1)
        self._ramp = (
            float(before[-1] - before[0]) / max(len(before) - 1, 1) if window.effects.integrating[output] else 0.0
        )

    def _rows_to_wait(self, due: float) -> float:
        """For a dead time that is longer than the file says, and for the tag's next report."""
        if not self._overdue:
            return 0
        error, check = abs(self._window.errors(1)[0, self._output]), self._check
        # If the loop is that far past its setpoint, a late answer would be no comfort.
        patience = self._patience // 2 if abs(due) > error + 2 * _UNSEEN else self._patience
        reports = 3 * (check.activity.refresh.likely or 0) / self._window.stride
        return max(patience, reports, _FIRST_REPORT_ROWS if check.analyser else 0)

    def _too_far(self, since: Moment, due: float, under_way: float, probed: bool) -> bool:
        """`due` should show by now, and `under_way` will once the dead times have passed."""
        window, output, activity = self._window, self._output, self._check.activity
        move = (np.abs(window.valves(1)[0] - since.valves) / window.plant.model.input_spans).max()
        error, resolution = float(np.nan_to_num(window.errors(1)[0, output])), activity.resolution
        count = (float(activity.value.is_integer()) if resolution is None else resolution) / window.spans[output]
        # A loop that follows a drifting load keeps a steady error, which a count shows as a steady reading.
        if resolution != 0 and not probed and abs(error) < _UNSEEN_IF_COARSE + count:
            return False
        unseen, least_move = _UNSEEN, _LEAST_MOVE
        if count > _COARSE:
            unseen, least_move = max(_UNSEEN_IF_COARSE, 1.5 * min(count, _COARSEST)), _LEAST_MOVE_IF_COARSE
        if activity.refresh.likely is None and error * due < 0 and self._overdue < _FIRST_REPORT_ROWS:
            # It may be a slow tag, and no harm is done until the model has taken it to its setpoint.
            unseen = max(unseen, abs(error) + _BEGUN)
        if abs(under_way) < unseen or abs(due) < unseen / 2 or move < least_move:
            return False
        # A load that another loop has cancelled can leave a count where it was. It shows in that loop.
        unexplained = window.measured(1)[0] - since.measured - (window.expected(1)[0] - since.expected).sum(axis=1)
        unexplained[output] = 0.0
        return not count or bool(np.nanmax(np.abs(unexplained)) < abs(due) / 4)
