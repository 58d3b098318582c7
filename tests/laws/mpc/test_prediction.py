"""Predictions against closed forms, SciPy's integrator and finite differences."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from controller.laws.mpc import prediction
from controller.laws.mpc.arrivals import Arrivals
from controller.laws.mpc.blocking import Blocking, make_blocking
from controller.laws.mpc.prediction import LinearPredictor, NonlinearPredictor
from controller.model.stepping import InputDelays
from tests.laws.mpc.problems import after, random_plant
from tests.support import cfstr

STRETCHING, EVERY_SAMPLE = make_blocking(20, 70, 7, 24), Blocking(np.array([0, 1, 3, 7, 12]), np.arange(1, 41))
PAST = np.arange(-12, 0, 2)


def predicted_and_true(folder, seed, kind, blocking, **features):
    random = np.random.default_rng(seed)
    design, paths = random_plant(folder, random, **features)
    plant, spans = design.plant, np.array(design.model.input_spans)
    past, plan = (random.uniform(-0.3, 0.3, (len(moments), len(spans))) for moments in (PAST, blocking.moves))
    states, sent, inputs = after(plant, paths, PAST, past * spans)
    arrivals = Arrivals(plant, blocking)
    predictor, held = kind(plant, blocking, arrivals, [0, 1]), arrivals.if_held(sent, sent, inputs)
    without = predictor.predict(states, held + arrivals.added_by(0 * plan - sent / spans)).copy()
    predicted = predictor.predict(states, held + arrivals.added_by(plan - sent / spans))
    assert predictor.slopes @ plan.ravel() == pytest.approx((predicted - without).ravel(), abs=1e-9)
    # The past is known by each sample's mean position. The plan's response adds to that of staying put.
    known = np.vstack([paths.mean_positions(PAST, past * spans), sent])
    staying = paths._replace(valve_lags=0 * spans).respond(blocking.ends, np.arange(PAST[0], 1), known)
    return predicted, (staying + paths.respond(blocking.ends, blocking.moves, plan * spans - sent)).sum(axis=2)


@pytest.mark.parametrize("seed", range(3))
def test_it_is_exact_while_what_arrives_is_constant_in_each_interval(tmp_path, seed):
    predicted, true = predicted_and_true(tmp_path, seed, LinearPredictor, EVERY_SAMPLE, late=False, lagging=False)
    assert predicted == pytest.approx(true, abs=1e-9)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", [LinearPredictor, NonlinearPredictor])
@pytest.mark.parametrize(("blocking", "share"), [(EVERY_SAMPLE, 0.005), (STRETCHING, 0.02)], ids=["fine", "stretching"])
def test_dead_times_and_valve_lags_match_the_closed_form(tmp_path, seed, kind, blocking, share):
    """Each interval gets the mean of what arrives in it, so the error grows with its length."""
    predicted, true = predicted_and_true(tmp_path, seed, kind, blocking)
    assert predicted == pytest.approx(true, abs=share * np.abs(true).max())


@pytest.fixture(params=[10**9, 0], ids=["unrolled", "loop"])
def reactor(request, monkeypatch):
    """The plant, the blocking, the predictor, and the outputs for a change from the steady valves."""
    monkeypatch.setattr(prediction, "_MOST_UNROLLED", request.param)
    plant, blocking = cfstr()[0].plant, make_blocking(15, 40, 7, 8)
    arrivals, point = Arrivals(plant, blocking), plant.point
    predictor = NonlinearPredictor(plant, blocking, arrivals, [0, 1])
    held = arrivals.if_held(point.values, point.values, InputDelays(plant))

    def outputs(change, lags):
        arrivals.set_lags(lags)
        predictor.renew()
        return predictor.predict(point.states, held + arrivals.added_by(change)).copy()

    return plant, blocking, predictor, outputs


@pytest.mark.parametrize("lags", [(0.0, 0.0), (0.4, 2.0)])
def test_the_reactors_slopes_match_finite_differences(reactor, lags):
    _, blocking, predictor, outputs = reactor
    nudges = 1e-5 * np.eye(2 * len(blocking.moves))
    differences = np.array([outputs(nudge, lags) - outputs(-nudge, lags) for nudge in nudges]) / 2e-5
    sizes = np.abs(differences).max(axis=(0, 1))
    for distance, share in ((0.0, 1e-5), (0.002, 0.02)):
        outputs(np.full(len(nudges), distance), lags)
        assert predictor.slopes.T.reshape(differences.shape) / sizes == pytest.approx(differences / sizes, abs=share)


def test_the_reactors_prediction_matches_scipy(reactor):
    plant, blocking, _, outputs = reactor
    model, point, change, lags = plant.model, plant.point, np.array([0.05, -0.05]), np.array([0.4, 2.0])

    def rates(time, states):
        moved = -np.expm1(-np.maximum(time - np.array(plant.valve_delays), 0) / lags) * change * model.input_spans
        return model.rates_and_outputs(states, [*(point.values[:2] + moved), *point.values[2:]])[0]

    times = blocking.ends * plant.sample_time
    true = solve_ivp(rates, (0, times[-1]), point.states, t_eval=times, rtol=1e-9, atol=1e-12).y.T
    errors = np.abs(outputs(np.tile(change, len(blocking.moves)), lags) - true)
    assert (errors < 0.02 * np.abs(true - point.outputs).max(axis=0)).all()
