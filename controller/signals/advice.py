"""Tells the user when a sensor is far from what controller.toml says of it, and what to write there."""

from controller.settings.plc import MeasurementSettings
from controller.signals.noise import NoiseEstimate
from controller.support.reasons import Why

_SURE_READINGS = 200
_NOISIER, _STILL_NOISIER = 1.35, 1.15  # times the file's
_QUIETER, _STILL_QUIETER, _NOISELESS = 0.33, 0.5, 0.01
_REWORD = 0.1
_SLOW_SAMPLES = 3


class Adviser:
    def __init__(self, name: str, settings: MeasurementSettings, estimate: NoiseEstimate, sample_time: float) -> None:
        self.name, self._settings, self._estimate, self._sample_time = name, settings, estimate, sample_time
        self._advised_noise = 0.0

    def advice(self) -> str:
        noise, refresh = self._on_noise(), self._on_refresh()
        return Why.BOTH(first=noise, second=refresh) if noise and refresh else noise or refresh

    def _on_noise(self) -> str:
        name, estimate = self.name, self._estimate
        high, low = (_STILL_NOISIER, _STILL_QUIETER) if self._advised_noise else (_NOISIER, _QUIETER)
        ratio = estimate.noise / estimate.told
        quieter = self._settings.noise is not None and _NOISELESS < ratio < low
        if estimate.readings < _SURE_READINGS or not (ratio > high or quieter):
            self._advised_noise = 0.0
            return ""
        if abs(estimate.noise - self._advised_noise) > _REWORD * estimate.noise:
            self._advised_noise = estimate.noise
        how = "quieter" if quieter else "noisier"
        return Why.OTHER_NOISE(name=name, how=how, told=estimate.told, noise=self._advised_noise)

    def _on_refresh(self) -> str:
        samples = self._estimate.refresh.samples
        if samples < _SLOW_SAMPLES or self._settings.analyser:
            return ""
        return Why.SLOW_REFRESH(name=self.name, interval=samples * self._sample_time, sample_time=self._sample_time)
