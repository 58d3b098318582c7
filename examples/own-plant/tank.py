from math import sqrt


class Tank:
    def start(self, values):
        self.level = values.get("level", 1.0)
        return {"level": self.level}

    def step(self, values, seconds):
        net = values["inflow"] - values["draw"] - values["outlet"] * sqrt(self.level)
        self.level = max(self.level + seconds * net / values["area"], 0.0)
        return {"level": self.level}
