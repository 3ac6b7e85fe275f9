import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import approx_fprime
from trackers import batch_of, simulated

from trackfit import InputError
from trackfit.calibration.sensors.impacts import draw_impacts, evenly_spread
from trackfit.calibration.sensors.perceptron import Perceptron, TrainingSet
from trackfit.detector import detector_text, parse_detector
from trackfit.detector.network import OUTPUTS, Network
from trackfit.likelihood.inputs import network_inputs
from trackfit.likelihood.learnt_reference import learnt_likelihood
from trackfit.likelihood.mixture import density
from trackfit.likelihood.outliers import OUTLIER_DENSITY

KEYS = {
    "reach": 2,
    "charge": 140,
    "noise": 8,
    "width": 0.2,
    "path_range": (-0.1, 0.1),
    "log_sigma_range": (-5, 5),
    "knows_gaps": False,
}


def taught_nothing(detector):
    blank = Network.blank(hidden=(8, 12), **KEYS)
    perceptron = Perceptron(blank.sizes, np.random.default_rng(0))
    perceptron.values += np.random.default_rng(1).normal(0, 0.05, len(perceptron.values))
    network = blank.with_values(perceptron.values)
    return detector.with_sensor("main", learnt=network), perceptron


def test_the_gradient_is_that_of_finite_differences():
    rng = np.random.default_rng(0)
    perceptron = Perceptron((3, 4, 4, OUTPUTS), rng, float)
    examples = TrainingSet(rng.normal(size=(20, 3)), rng.normal(0, 2, (20, 1)), 0.01, (-5, 5))
    start, analytic = perceptron.values.copy(), perceptron.gradient(examples)[1]

    def loss(values):
        perceptron.values = values
        return perceptron.gradient(examples)[0]

    np.testing.assert_allclose(analytic, approx_fprime(start, loss), atol=1e-6)


def test_impacts_are_drawn_from_the_product_of_a_hit_and_its_prediction():
    mixture = np.array([[0.7, -0.2, 0.01], [0.3, 0.3, 0.04]])[..., None].repeat(2, axis=2)
    prediction, variance = np.array([0.1, 30]), np.full(2, 0.09)  # the second hit is an outlier
    drawn = draw_impacts(mixture, prediction, variance, 20_000, np.random.default_rng(0))
    for hit, centre in enumerate(prediction):
        x = centre + np.linspace(-2, 2, 4001)
        mass = (density(mixture[..., [hit]], x) + OUTLIER_DENSITY) * stats.norm.pdf(x, centre, 0.3)
        assert (
            stats.kstest(np.interp(drawn[:, hit], x, mass.cumsum() / mass.sum()), "uniform")[1]
            > 0.01
        )


@given(st.floats(-0.5, 0.5), st.floats(0.12, 1))
def test_crowded_impacts_are_spread_evenly_and_keep_their_mean(centre, spread):
    impact = np.random.default_rng(0).normal(centre, spread, 20_000)
    even = evenly_spread(impact)
    assert stats.kstest(even % 1, "uniform").statistic < 0.015
    assert even.mean() == pytest.approx(impact.mean(), abs=0.003)


def test_the_compiled_network_is_the_one_that_was_trained():
    detector, hits, _ = simulated("plain", 5000)
    detector, perceptron = taught_nothing(detector)
    batch = batch_of(detector, hits.take(hits.event < 96))
    inputs, mirror, base, _ = network_inputs(
        batch.hits.clusters[0], batch.hits.path[0], detector.sensor["main"].learnt
    )
    impact = np.random.default_rng(2).normal(base, 0.2)
    loss = perceptron.gradient(
        TrainingSet(inputs.T, (mirror * (impact - base) / 0.2)[:, None], 0.0, (-5, 5))
    )[0]
    compiled = density(batch.hits.mixtures("learnt")[0], impact) * 0.2
    assert -np.log(compiled).mean() == pytest.approx(loss, abs=1e-4)


def test_the_kernels_agree_with_the_reference():
    detector, hits, _ = simulated("damaged", 5000)
    network = taught_nothing(detector)[0].sensor["main"].learnt
    network = network.replace(knows_gaps=True, path_range=(-0.01, 0.02))
    found = batch_of(detector.with_sensor("main", learnt=network), hits.take(slice(6000))).hits
    clusters, path, mixtures = found.clusters[1], found.path[1], found.mixtures("learnt")[1]
    chosen, impact = np.argsort(~clusters.have_gaps(), kind="stable")[::10], np.linspace(-1, 1, 21)
    assert 0 < clusters.have_gaps()[chosen].mean() < 1
    for hit in chosen:
        strips = (x[:, hit] for x in (clusters.signal, clusters.noise, clusters.state))
        expected = learnt_likelihood(*strips, network, impact, path[hit])
        np.testing.assert_allclose(density(mixtures[..., [hit]], impact), expected, 1e-3, 1e-5)


@pytest.mark.parametrize("preset", ["inclined", "damaged"])
def test_hits_unlike_any_that_it_saw_get_the_physical_model(preset):
    detector, hits, _ = simulated(preset, 5000)
    batch = batch_of(taught_nothing(detector)[0], hits)
    strange = (abs(batch.hits.path[1]) > 0.35) | batch.hits.clusters[1].have_gaps()
    same = (batch.hits.mixtures("learnt")[1] == batch.hits.mixtures("strips")[1]).all((0, 1))
    assert strange.sum() > 100
    np.testing.assert_array_equal(same, strange)


def test_stored_weights_read_back_and_damaged_ones_are_refused():
    detector = taught_nothing(simulated("plain", 5000)[0])[0]
    text = detector_text(detector)
    assert parse_detector(text, "saved") == detector
    line = detector.sensor["main"].learnt.weights.splitlines()[1]
    with pytest.raises(InputError, match=r"saved: sensor\.main\.learnt: 'weights' must hold"):
        parse_detector(text.replace(line, line[:-16]), "saved")
