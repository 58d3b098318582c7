from controller import Law


class Pi(Law):
    gain: float
    integral_time: Law.Seconds = 20

    def start(self, sample):
        self.error = sample.setpoints["level"] - sample.measurements["level"]

    def step(self, sample):
        before, self.error = self.error, sample.setpoints["level"] - sample.measurements["level"]
        move = self.gain * (self.error - before + self.error * sample.elapsed / self.integral_time)
        return {"feed": sample.applied["feed"] + move}
