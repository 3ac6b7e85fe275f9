"""Scattering and energy loss against published values, and against the simulator's particles."""

import numpy as np
import pytest
from trackers import detector_of

import trackfit
from trackfit._kernels.jit import kernel
from trackfit._kernels.simd import LANES
from trackfit.common.statistics import width
from trackfit.detector import Geometry
from trackfit.simulation.beam import Source
from trackfit.trajectory import Propagator
from trackfit.trajectory.energy_loss import relative_loss, slow_down

PROTON = 0.93827
XY = [{"z": 100.0 * (n // 2), "angle": 90.0 * (n % 2)} for n in range(8)]


def followed(detector, track, **options):
    propagator = Propagator(Geometry(detector))
    start = np.array([[track.get(name, 0.0)] * LANES for name in propagator.geometry.names])
    return propagator, propagator.follow(start, propagator.basis(np.eye(len(start))), **options)


@pytest.mark.parametrize("slices", [1, 10, 50])
@pytest.mark.parametrize("depth", [0.0, 40.0])
def test_slicing_does_not_change_the_kink(slices, depth):
    passive = [{"z": z, "material": 0.05 / slices} for z in np.linspace(130, 130 + depth, slices)]
    detector = detector_of(XY, beam={"momentum": 5.0}).replace(passive=passive)
    propagator, path = followed(detector, {})
    variance = propagator.kinks.rms**2 @ path.kink_variance[::2, 0]
    assert np.sqrt(variance) == pytest.approx(539e-6, rel=2e-3)
    behind = Source(propagator.geometry).draw(np.random.default_rng(0), 20_000)
    assert np.std(behind.slope[-2] - behind.truth["tx"]) == pytest.approx(539e-6, rel=0.02)


@pytest.mark.parametrize(
    ("beam", "tables"),
    [
        ({"tx": 1.0, "ty": -0.8}, {}),
        ({"tx": 0.3, "ty": 0.4}, {"magnet": [{"z": [50, 400], "field": [0.3, 1, 1]}]}),
        ({"mass": PROTON}, {"passive": [{"z": 50.0, "energy_loss": 60.0}]}),
    ],
)
def test_the_kinks_give_the_covariance_of_simulated_particles(beam, tables):
    planes = [plane | {"material": 0.004, "scattering": 1e-3, "tilt": 5.0} for plane in XY]
    beam = beam | {
        "momentum": 0.8,
        "width": 0,
        "divergence": 0,
        "positive_fraction": 1,
        "x": 0,
        "y": 0,
    }
    detector = detector_of(planes, beam=beam).replace(**tables)
    particles = Source(Geometry(detector)).draw(np.random.default_rng(0), 40_000)
    _, path = followed(detector, {name: values[0] for name, values in particles.truth.items()})
    behind = np.arange(8)[:, None] // 2 > np.arange(len(path.kicks)) // 2
    moves = 0.063 * path.rows[..., 0] @ path.kicks[..., 0].T * behind
    expected = moves * path.kink_variance[:, 0] @ moves.T
    found, scale = np.cov(particles.position)[2:, 2:], np.sqrt(expected.diagonal()[2:])
    np.testing.assert_allclose((found - expected[2:, 2:]) / np.outer(scale, scale), 0, atol=0.03)
    bias = particles.position.mean(axis=1) - 0.063 * path.u[:, 0]
    np.testing.assert_allclose(bias[2:] / scale, 0, atol=0.03)


@pytest.mark.parametrize(
    ("kinetic_energy", "stopping_power"), [(0.01, 34.58), (0.1, 5.836), (1, 1.801), (10, 1.830)]
)
def test_the_loss_follows_the_published_table(kinetic_energy, stopping_power):
    """NIST's PSTAR for protons in silicon, in GeV and MeV·cm²/g. Its minimum is 1.661."""
    beta_gamma = np.sqrt((1 + kinetic_energy / PROTON) ** 2 - 1)
    assert 1.661 * relative_loss(beta_gamma, PROTON) == pytest.approx(stopping_power, rel=0.025)


def test_a_proton_stops_after_its_published_range():
    """PSTAR gives 9.74 g/cm² of silicon at 100 MeV, which is 16.2 MeV at minimum ionisation."""
    momentum = np.sqrt((PROTON + 0.1) ** 2 - PROTON**2)
    detector = detector_of(XY, beam={"momentum": momentum, "mass": PROTON})
    statuses = [
        followed(detector.replace(passive=[{"z": 150, "energy_loss": loss}]), {"tx": tx})[1].status[
            0
        ]
        for loss, tx in ((15.6, 0.0), (16.6, 0.0), (15.6, 0.4))
    ]
    assert statuses == [0, 7, 7]


def test_the_derivative_of_the_momentum_behind_a_layer():
    slowed = kernel(lambda momentum: slow_down(momentum, PROTON, 0.02))
    expected = (slowed(0.6001)[0] - slowed(0.5999)[0]) / 0.0002
    assert slowed(0.6)[1] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("folder", ["magnet", "pixels-flat"])
def test_the_rule_for_highlands_logarithm_holds_on_geant4(folder, outside_data):
    """The angle behind each station, from the true crossings in y, which no field turns."""
    folder = outside_data(f"simulated/allpix/{folder}")
    detector = trackfit.load_detector(folder / "detector.toml")
    truth = np.genfromtxt(folder / "truth.csv.gz", delimiter=",", names=True)
    truth = truth[truth["planes_crossed"] == 6]
    layers, z = Geometry(detector).scatterers, np.unique([plane.z for plane in detector.plane])
    names = [f"u_{2 * k + 1}" if detector.field else f"v_{k}" for k in range(6)]
    slopes = np.diff([truth[name] for name in names], axis=0) / np.diff(z)[:, None]
    angles = (slopes - truth["ty"]) * truth["momentum"] / detector.beam.momentum
    weights = np.clip((z[1:, None] - layers.z) / np.diff(z)[:, None], 0, 1)
    expected = np.sqrt(weights**2 @ layers.kink**2)
    np.testing.assert_allclose([width(angle) for angle in angles], expected, rtol=0.05)
