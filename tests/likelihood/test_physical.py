"""The compiled likelihoods against their plain references: quadrature and the exact PDFs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from trackers import detector_of

import pdfs
from trackfit import InputError
from trackfit.likelihood import reference
from trackfit.likelihood.mixture import density, moments
from trackfit.likelihood.physical import physical_mixture

NAN = np.nan
PURE = {
    "diffusion": 0.15,
    "coupling": 0.04,
    "gain_spread": 0,
    "fluctuation": 0,
    "smear": 1e-4,
    "smear_per_path": 0,
    "tail_fraction": 0,
}
IMPACT = np.linspace(-1.2, 1.2, 161)
NOISE = np.array([8, 7, 8, 9, 6])
SIGNALS = [[2, 14, 62, 58, 12], [-3, 9, 120, 2, 5], [6, 30, 95, -4, -8], [1, 5, 45, 12, 3]]
LL, L, S, R, RR = np.eye(5)
SPARING = pdfs.Algorithm(
    "sparing",
    [
        pdfs.Branch(R, S + R, [R - L, R - 0.1 * S]),
        pdfs.Branch(-L, L + S, [L - R, L - 0.1 * S]),
        pdfs.Branch((R - L) / 2, L + S + R, [0.1 * S - L, 0.1 * S - R]),
    ],
)
# Three conditions in a branch, with weights of their own: the highest strip but the seed counts.
RUNNER_UP = pdfs.Algorithm(
    "runner-up",
    [
        pdfs.Branch(x * own, 30 * S + 20 * own, [own - o for o in (LL, L, R, RR) if o is not own])
        for x, own in ((-9, LL), (-20, L), (20, R), (9, RR))
    ],
)


@pytest.fixture(scope="module")
def mixture_of(read_out):
    def mixture(signal, algorithm="strips", path=0.0, response=PURE, noise=NOISE, **options):
        clusters, sensor, _ = read_out(signal, noise, response=response, **options)
        out = np.empty((5, 3, len(clusters.centre)), np.float32)
        physical_mixture(clusters, np.full(out.shape[2], path, np.float32), sensor, algorithm, out)
        return out[:, :, :1].astype(float)

    return mixture


def assert_same_shape(mixture, expected):
    expected = expected / expected.sum()
    mean = expected @ IMPACT
    sigma = np.sqrt(expected @ (IMPACT - mean) ** 2)
    found_mean, found_variance = moments(mixture)
    assert found_mean[0] == pytest.approx(mean, abs=0.1 * sigma)
    assert np.sqrt(found_variance[0]) == pytest.approx(sigma, rel=0.07)
    found = density(mixture, IMPACT) * (IMPACT[1] - IMPACT[0])
    assert stats.wasserstein_distance(IMPACT, IMPACT, found, expected) < 0.15 * sigma


@pytest.fixture(scope="module")
def check(mixture_of):
    """Hold the kernel to the reference."""

    def compare(signal, algorithm="strips", path=0.0, response=PURE, noise=NOISE, **keys):
        sensor = detector_of([{"z": 0}], response=response, **keys).sensor["main"]
        hit = np.array(signal, float), np.broadcast_to(noise, len(signal)), sensor
        if algorithm == "strips":
            expected = reference.strips_likelihood(*hit, IMPACT, path)
        else:
            expected = reference.cog_likelihood(algorithm, *hit, IMPACT, path)
        assert_same_shape(mixture_of(signal, algorithm, path, response, noise, **keys), expected)

    return compare


@pytest.mark.parametrize("path", [0.0, np.sinh(15 * 0.06)])
@pytest.mark.parametrize("signal", SIGNALS)
def test_strips_is_the_integral_over_charge(check, signal, path):
    check(signal, path=path, response=PURE | {"gain_spread": 0.02, "fluctuation": 0.15})


@pytest.mark.parametrize("shape", ["gumbel_r", "laplace", {"distribution": "t", "parameters": [3]}])
@pytest.mark.parametrize("signal", SIGNALS)
def test_strips_follows_a_noise_that_is_not_gaussian(check, signal, shape):
    """The first hit has a sharp peak, and with such noise a faint plateau across the window."""
    check(signal, noise_shape=shape)


@pytest.mark.parametrize("shape", [{}, {"noise_shape": "gumbel_r"}])
@pytest.mark.parametrize("signal", [[NAN, NAN, 120, NAN, NAN], [NAN, NAN, 90, 40, NAN]])
def test_a_suppressed_strip_says_that_it_was_low(check, signal, shape):
    check(signal, threshold=24, **shape)


def test_a_saturated_seed_has_the_value_of_quadrature(mixture_of):
    mean, variance = moments(mixture_of([0, 10, 150, 40, 2], saturation=150))
    assert mean[0] == pytest.approx(0.322, abs=0.004)
    assert np.sqrt(variance[0]) == pytest.approx(0.123, rel=0.03)


@pytest.mark.parametrize("full_charge", [None, 130, 400])
@pytest.mark.parametrize(
    ("signal", "path"),
    [
        ([0, 10, 150, 40, 2], 0),
        ([0, 8, 150, 110, 3], 0),
        ([3, 14, 150, 150, 22], 0),
        ([9, 40, 150, 35, -4], 0),
        ([20, 150, 150, 150, 45], np.sinh(25 * 0.06)),
    ],
)
def test_saturated_strips_count_by_their_chance(check, signal, path, full_charge):
    check(signal, path=path, response=PURE | {"full_charge": full_charge}, saturation=150)


@pytest.mark.parametrize("fired", [[2], [2, 3], [1, 2], [1, 2, 3]])
def test_binary_readout(check, fired):
    signal = np.where(np.isin(range(5), fired), 15.0, NAN)
    keys = {"threshold": 15, "saturation": 15}
    check(signal, response=PURE | {"full_charge": 135}, noise=np.full(5, 4), **keys)


@pytest.mark.parametrize("signal", [[NAN, 22.5, 250, 75, NAN], [NAN, NAN, 250, NAN, NAN]])
def test_the_top_code_of_a_coarse_adc_means_at_least(check, signal):
    noise = np.where(np.array(signal) < 250, np.hypot(4, 30 / 12**0.5), 4)
    check(signal, response=PURE | {"full_charge": 135}, noise=noise, threshold=15, saturation=210)


def test_a_dead_strip_leaves_its_side_open(mixture_of):
    signal = [3, 2, 70, 0, 1]
    alive, dead = (moments(mixture_of(signal, dead=strips)) for strips in ([], [101]))
    assert abs(alive[0]) < 0.03
    assert dead[0] > alive[0] + 0.05
    assert dead[1] > 1.4 * alive[1]


def test_a_neighbour_that_was_not_stored_still_lost_to_the_seed(mixture_of):
    mean, variance = moments(mixture_of([120], noise=[8]))
    assert mean == pytest.approx(0, abs=0.01)
    assert np.sqrt(variance) == pytest.approx(12**-0.5, rel=0.15)


@pytest.mark.parametrize("algorithm", [*pdfs.ALGORITHMS, SPARING, RUNNER_UP])
@pytest.mark.parametrize("signal", SIGNALS)
def test_a_cog_likelihood_is_the_exact_pdf_of_its_branch(check, signal, algorithm):
    check(signal, algorithm)


@pytest.mark.parametrize(
    ("algorithm", "shape"), [("cog2", "gumbel_r"), ("cog3", "gumbel_l"), (SPARING, "laplace")]
)
def test_a_cog_likelihood_follows_the_shape_of_the_noise(check, algorithm, shape):
    check(SIGNALS[2], algorithm, noise_shape=shape)


def test_a_skewed_noise_moves_a_cog_likelihood(mixture_of):
    right, left = (mixture_of(SIGNALS[1], "cog2", noise_shape=f"gumbel_{s}") for s in "rl")
    assert abs(moments(right)[1] / moments(left)[1] - 1) > 0.1


def test_a_table_of_seven_strips(check):
    weights = np.array([0.3, 0.5, 1, 1, 1, 0.5, 0.3])
    wide = pdfs.Algorithm("wide", [pdfs.Branch(weights * np.arange(-3, 4), weights)])
    check([4, 6, 30, 95, -4, -8, 2], wide, noise=np.full(7, 5))


@pytest.mark.parametrize("columns", [slice(0, 5), slice(1, 4), slice(1, 5)])
def test_a_copy_of_cog2_in_any_spelling_is_cog2(mixture_of, columns):
    forms = [(-2 * L, 2 * (L + S), [3 * (L - R)]), (-R, -S - R, [R - L])]
    branches = [pdfs.Branch(n[columns], d[columns], [c[columns]]) for n, d, (c,) in forms]
    copy = mixture_of(SIGNALS[0], pdfs.Algorithm("mine", branches))
    assert np.array_equal(copy, mixture_of(SIGNALS[0], "cog2"))


@pytest.mark.parametrize(
    ("branch", "message"),
    [(pdfs.Branch([-1, 1], [2, 2]), "odd number"), (pdfs.Branch(R, S, [R]), "exactly one branch")],
)
def test_a_table_that_is_no_algorithm_is_refused(mixture_of, branch, message):
    with pytest.raises(InputError, match=message):
        mixture_of(SIGNALS[0], pdfs.Algorithm("mine", [branch]))


def test_smear_and_tail(mixture_of):
    keys = {"smear": 0.05, "tail_fraction": 0.1, "tail_width": 0.15, "charge": 100}
    sensor = detector_of([{"z": 0}], response=PURE | keys).sensor["main"]
    signal = np.array(SIGNALS[2])
    pure = reference.strips_likelihood(signal, NOISE, sensor, IMPACT)
    expected = reference.with_smear_and_tail(pure, IMPACT, sensor.response, signal[1:4].sum())
    assert_same_shape(mixture_of(signal, response=PURE | keys), expected)


@given(
    st.lists(st.floats(-3, 3) | st.just(NAN), min_size=4, max_size=4),
    st.floats(-6, 12),
    st.floats(-40, 40),
    st.sampled_from(["strips", "cog2", "cog3", "cog4", "cog5", SPARING]),
    st.sampled_from([{}, {"threshold": 10}, {"saturation": 50}, {"noise_shape": "uniform"}]),
)
def test_any_hit_gives_a_proper_density(mixture_of, others, magnitude, path, algorithm, sensor):
    signal = 10**magnitude * np.array([*others[:2], 1, *others[2:]])
    mixture = mixture_of(signal, algorithm, path, response={"charge": 100}, **sensor)
    assert np.isfinite(mixture).all()
    assert mixture[:, 0].sum() == pytest.approx(1, abs=1e-4)
    assert (mixture[:, 2] > 0).all()
