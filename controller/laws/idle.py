"""The law of a unit that has none yet, such as one that is there for a step test."""

from controller.laws.base import Decision, Law, Structure
from controller.model.sample import Sample
from controller.model.stepping import SampledPlant
from controller.settings.laws import NoLawSettings


class Idle(Law):
    def __init__(self, _: NoLawSettings, plant: SampledPlant) -> None:
        self._plant, self.structure = plant, Structure(needs=frozenset(plant.noise))
        self._last_good = plant.point.outputs

    def step(self, sample: Sample) -> Decision:
        return self.track(sample)

    def track(self, sample: Sample) -> Decision:
        self._last_good = [old if new is None else new for old, new in zip(self._last_good, sample.measurements)]
        return Decision(predicted=self._last_good)

    def restart(self) -> None:
        self._last_good = self._plant.point.outputs
