import numpy as np
import pytest
import statstoch as ss
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statstoch.diagnostics import selftest
from statstoch.kernels import backend, reference
from statstoch.kernels.arrays import NUMPY, to_numpy


# The known-answer vectors for Philox4x32-10 of Random123 (Salmon, Moraes, Dror and Shaw).
@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [
        ((0, 0, 0, 0), 0, (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
        ((0xFFFFFFFF,) * 4, 2**64 - 1, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
        (
            (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
            0x299F31D0A4093822,
            (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
        ),
    ],
)
def test_philox_known_answers(counter, key, expected):
    assert backend.cpu.philox(counter, key) == expected
    assert tuple(map(int, reference.philox(counter, key))) == expected


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 2e-6), ("float64", 1e-13)])
@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize(
    "shape", [(2, 531, 7), (1, 2, 1), (3, 33, 2), (1, 19, 21), (1, 3, 300), (2, 64, 3), (2, 129, 8)]
)
def test_step_matches_the_reference(arrays, dtype, tolerance, coupled, shape):
    assert selftest.fluctuation_error(arrays, dtype, shape, coupled) < tolerance


def test_noise_is_the_same_stream_on_every_back_end(arrays):
    z = arrays.convert("z", np.zeros((2, 70, 5)), "complex128")
    draws = to_numpy(ss.fluctuation_step(z, 0.0, 0.0, 1.0, dt=2.0, seed=3, step=9)[0])
    assert_allclose(draws, reference.normals((2, 70, 5), 3, 9), rtol=1e-6)


def draws_of(arrays, shape, dtype):
    z = arrays.convert("z", np.zeros(shape), dtype)
    return to_numpy(ss.fluctuation_step(z, 0.0, 0.0, 1.0, dt=2.0)[0])


def test_both_precisions_get_the_same_noise(arrays):
    assert_array_equal(*(draws_of(arrays, (2, 301, 7), dtype) for dtype in ("complex64", "complex128")))


def test_the_tails_are_those_of_the_exact_transform():
    members = 2_000_000
    draws = draws_of(NUMPY, (1, members, 2), "complex128")[0]
    words = np.stack(reference.philox([np.arange(members), 0, 0, 0], 0), axis=-1)
    uniform = (words >> np.uint64(1)).reshape(members, 2, 2) / 2**31
    exact = np.sqrt(-2 * np.log(uniform[..., 0] + 2.0**-32)) * np.exp(2j * np.pi * (uniform[..., 1] - 0.5))
    errors = np.abs(draws - exact)
    assert np.sqrt(np.mean(errors**2)) < 5e-7
    assert errors[np.abs(exact) > 3].max() < 4e-6
    for level in (3, 4, 4.5):
        expected = 4 * members * 2 * stats.norm.sf(level)
        assert abs(np.count_nonzero(np.abs(draws.view(float)) > level) - expected) < 4 * expected**0.5


def test_supplied_noise_and_one_sided_coupling(arrays):
    inputs = selftest.fluctuation_inputs((2, 21, 3), coupled=True)
    inputs["increments"] = inputs["z"][::-1].copy()
    del inputs["coupling"]
    results = ss.fluctuation_step(**selftest.converted(arrays, inputs, "float64"), dt=0.01)
    for result, expected in zip(results, reference.fluctuation_step(**inputs, dt=0.01), strict=True):
        assert_allclose(to_numpy(result), expected, atol=1e-13)


@given(st.lists(st.integers(1, 3), max_size=2), st.integers(2, 40), st.integers(1, 12))
def test_any_shape_stride_and_broadcast(batch, members, modes):
    rng = np.random.default_rng(members)
    z = (rng.normal(size=(*batch, modes, members)) + 1j).swapaxes(-1, -2)
    rate, noise = rng.normal(size=modes) * 1j, rng.random((*batch, 1))
    expected = reference.fluctuation_step(z, rate, np.array([0.5]), noise, 0.02, 1, 2)
    for result, value in zip(ss.fluctuation_step(z, rate, 0.5, noise, 0.02, 1, 2), expected, strict=True):
        assert_allclose(result, value, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_noise_is_normal_and_independent(dtype):
    def draw(seed, step):
        return ss.fluctuation_step(np.zeros((2, 20_000, 3), dtype), 0, 0, 1, 2.0, seed, step)[0].view(
            dtype(0).real.dtype
        )

    streams = np.concatenate([*draw(0, 0), *draw(0, 1), *draw(1, 0)], axis=1)
    assert stats.kstest(streams.ravel(), "norm").pvalue > 0.01
    assert np.abs(np.cov(streams.T) - np.eye(36)).max() < 0.04
    assert_array_equal(draw(0, 1), draw(0, 1))


def test_ornstein_uhlenbeck_variance():
    rate, damping, noise, dt = np.array([-0.5, 1 + 3j]), np.array([1.5, 4.0]), np.array([1.0, 2.0]), 0.01
    z = np.zeros((40_000, 2), complex)
    for step in range(300):
        z, variance = ss.fluctuation_step(z, rate, damping, noise, dt, step=step, real_modes=[0])
    assert_allclose(variance, noise**2 * dt / (1 - np.abs(1 + dt * (rate - damping)) ** 2), rtol=0.02)
    assert_allclose(variance, noise**2 / (2 * (damping - rate.real)), rtol=0.05)
    assert not z[:, 0].imag.any()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"z": np.ones((5, 3))}, "complex64 or complex128"),
        ({"z": np.ones((1, 3), complex)}, "at least 2 members"),
        ({"z": np.full((5, 3), np.nan + 0j)}, "z has the non-finite"),
        ({"z": np.full((5, 3), 1e30, np.complex64)}, "overflowed"),
        ({"rate": np.ones(4)}, r"rate has shape \(4,\)"),
        ({"damping": 1j}, "damping must hold real numbers"),
        ({"noise": [1, np.inf, 1]}, "noise has the non-finite"),
        ({"dt": -1}, "dt must be positive"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"step": 2**32}, "step must be below"),
        ({"real_modes": [3]}, "must be below 3"),
        ({"coupling": np.ones((2, 2))}, "coupling has shape"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ss.fluctuation_step(
            **{"z": np.ones((5, 3), complex), "rate": 0, "damping": 1, "noise": 1, "dt": 0.1, **changes}
        )
