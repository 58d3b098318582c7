"""Hu and Rangaiah's (1999) law, reconstructed from section 2.3 of Sukkarnkha's thesis. Their equations are not at hand.

    ε·dT*/dt + T* = setpoint − f,    f follows gain·(T − T*(t − θ)) no faster than max_rate

T* is the model's temperature without the dead time θ, which makes it the predictor. Exact linearisation solves the
first equation for the coolant, on the model's states alone, as internal model control does.
"""

from collections import deque

from controller import Law, Sample

_SUBSTEPS = 4


class HuRangaiah(Law):
    response_time: Law.Seconds
    dead_time: Law.Seconds
    gain: float = 1.0
    max_rate: float  # K per second

    def start(self, sample: Sample) -> None:
        self.states = {name: self.operating_point[name] for name in ("CA", "T")}
        self.past: deque[float] = deque([self.states["T"]])
        self.feedback = self.gain * (sample.measurements["T"] - self.states["T"])

    def track(self, sample: Sample) -> None:
        for _ in range(round(sample.elapsed / self.sample_time)):
            self._advance(sample.applied["Tc"])
        wanted, most = self.gain * (sample.measurements["T"] - self.past[0]), self.max_rate * sample.elapsed
        self.feedback += min(max(wanted - self.feedback, -most), most)

    def _advance(self, coolant: float) -> None:
        """By the midpoint rule."""
        step = self.sample_time / _SUBSTEPS
        for _ in range(_SUBSTEPS):
            rates = self.rates(**self.states, Tc=coolant)
            rates = self.rates(**{name: at + step / 2 * rates[name] for name, at in self.states.items()}, Tc=coolant)
            self.states = {name: at + step * rates[name] for name, at in self.states.items()}
        self.past.append(self.states["T"])
        while len(self.past) > round(self.dead_time / self.sample_time) + 1:
            self.past.popleft()

    def step(self, sample: Sample) -> dict[str, float]:
        self.track(sample)
        wanted = (sample.setpoints["T"] - self.feedback - self.states["T"]) / self.response_time
        without, with_one = (self.rates(**self.states, Tc=coolant)["T"] for coolant in (0.0, 1.0))
        return {"Tc": (wanted - without) / (with_one - without)}  # the rate is linear in the coolant
