"""The tank as an FMU. `pythonfmu build -f tank_fmu.py` makes TankFmu.fmu."""

from math import sqrt

from pythonfmu import Fmi2Causality, Fmi2Initial, Fmi2Slave, Fmi2Variability, Real


class TankFmu(Fmi2Slave):
    def __init__(self, **options):
        super().__init__(**options)
        self.q_in, self.draw, self.area, self.outlet, self.h = 0.1, 0.0, 2.0, 0.1, 1.0
        self.register_variable(Real("q_in", causality=Fmi2Causality.input))
        self.register_variable(Real("draw", causality=Fmi2Causality.input))
        self.register_variable(Real("area", causality=Fmi2Causality.parameter, variability=Fmi2Variability.fixed))
        self.register_variable(Real("outlet", causality=Fmi2Causality.parameter, variability=Fmi2Variability.tunable))
        self.register_variable(Real("h", causality=Fmi2Causality.output, initial=Fmi2Initial.exact))

    def do_step(self, current_time, step_size):
        net = self.q_in - self.draw - self.outlet * sqrt(self.h)
        self.h = max(self.h + step_size * net / self.area, 0.0)
        return True
