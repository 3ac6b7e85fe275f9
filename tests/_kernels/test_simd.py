import numpy as np
from scipy.special import log_ndtr
from scipy.stats import norm

from trackfit._kernels.jit import kernel
from trackfit._kernels.simd import (
    LANES,
    exp,
    floor,
    inverse_sqrt,
    lanes,
    load,
    log,
    log_normal_cdf,
    lookup,
    padded,
    rough_log,
    transpose,
    where,
)


@kernel
def apply_all(x, out):
    for start in range(0, len(x), LANES):
        value, rows = load(x, start), lanes(out, start)
        rows[0], rows[1], rows[2] = exp(value), log(exp(value)), log_normal_cdf(value)[0]
        rows[6], rows[7] = inverse_sqrt(exp(value)), log_normal_cdf(value)[1]
        rows[3], rows[8] = floor(value), rough_log(exp(value))
        rows[4] = lookup(x, abs(value))
        rows[5] = where((value > 0) & ~(value > 10), value, -1)


def test_vector_functions_match_numpy():
    x = np.random.default_rng(0).uniform(-41, 59, 200 * LANES).astype(np.float32)
    out = np.zeros((9, len(x)), np.float32)
    apply_all(x, out)
    np.testing.assert_allclose(out[0], np.exp(x.astype(float)), rtol=2e-5)
    np.testing.assert_allclose(out[1], x, atol=2e-5)
    np.testing.assert_allclose(out[8], x, atol=0.006)
    np.testing.assert_allclose(out[2], log_ndtr(x.astype(float)), rtol=1e-3, atol=1e-6)
    np.testing.assert_array_equal(out[5], np.where((x > 0) & (x <= 10), x, -1))
    np.testing.assert_allclose(out[6], np.exp(-0.5 * x.astype(float)), rtol=2e-5)
    hazard = np.exp(norm.logpdf(x) - log_ndtr(x))
    np.testing.assert_allclose(out[7][x > -6], hazard[x > -6], rtol=5e-3, atol=1e-6)
    np.testing.assert_array_equal(out[3], np.floor(x))
    np.testing.assert_array_equal(out[4], x[abs(x).astype(int)])


def test_a_square_is_transposed():
    square = np.arange(LANES**2, dtype=np.float32).reshape(LANES, LANES)
    expected = square.T.copy()
    kernel(lambda array: transpose(array))(square)
    np.testing.assert_array_equal(square, expected)


def test_padding_makes_an_odd_number_of_whole_blocks():
    for count in range(200):
        assert padded(count) >= count
        assert padded(count) % (2 * LANES) == LANES
