"""Tells the user when a sensor is far from what controller.toml says of it, and what to write there."""

from controller.settings.plc import MeasurementSettings
from controller.signals.noise import NoiseEstimate

_SURE_READINGS = 200
_NOISIER, _STILL_NOISIER = 1.35, 1.15  # times the file's
_QUIETER, _STILL_QUIETER, _NOISELESS = 0.33, 0.5, 0.01
_REWORD = 0.1
_SLOW_SAMPLES = 3


class Adviser:
    def __init__(self, name: str, settings: MeasurementSettings, scatter: NoiseEstimate, sample_time: float) -> None:
        self.name, self._settings, self._scatter, self._sample_time = name, settings, scatter, sample_time
        self._advised_noise = 0.0

    def advice(self) -> str:
        return "; ".join(filter(None, (self._on_noise(), self._on_refresh())))

    def _on_noise(self) -> str:
        name, scatter = self.name, self._scatter
        high, low = (_STILL_NOISIER, _STILL_QUIETER) if self._advised_noise else (_NOISIER, _QUIETER)
        ratio = scatter.noise / scatter.told
        quieter = self._settings.noise is not None and _NOISELESS < ratio < low
        if scatter.readings < _SURE_READINGS or not (ratio > high or quieter):
            self._advised_noise = 0.0
            return ""
        if abs(scatter.noise - self._advised_noise) > _REWORD * scatter.noise:
            self._advised_noise = scatter.noise
        return (
            f"{name} is {'quieter' if quieter else 'noisier'} than the {scatter.told:.2g} that the laws were given: "
            f"write measurements.{name}.noise = {self._advised_noise:.2g}"
        )

    def _on_refresh(self) -> str:
        samples = self._scatter.refresh.samples
        if samples < _SLOW_SAMPLES or self._settings.analyser:
            return ""
        return (
            f"{self.name} is refreshed only every {samples * self._sample_time:.3g} s, and sampled every "
            f"{self._sample_time:g} s: refresh it faster, or write measurements.{self.name}.analyser = true"
        )
