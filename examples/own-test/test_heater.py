def test_it_settles_with_a_late_sensor_and_hands_back_on_a_bad_one(loopwright):
    pair = loopwright.start("controller.toml", "plant.toml", speed=40, patient=True)
    pair.inject("sensors.T.delay", "2 s")
    pair.set_setpoint("T", 65)
    pair.wait_until(lambda: abs(pair.true_value("T") - 65) < 0.2, within="5 min", hold="20 s")
    pair.inject("sensors.T.fault", "bad")
    pair.wait_until(lambda: pair.mode == "tracking", within="2 min")
