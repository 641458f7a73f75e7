import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sweep.compute.jit import kernel
from sweep.compute.vector_kernels import LANES, elementwise, largest, summed

exp = elementwise(lambda x: x.exp())
combine = elementwise(lambda a, factor, b: b.times_plus(factor, a))
dot = summed(lambda a, b: a * b)
largest_size = largest(abs)


@kernel("void(f4[::1], f4[::1])", "void(f8[::1], f8[::1])")
def exponentials(out, x):
    exp(out, x)


@kernel("UniTuple(f8, 2)(f4[::1], f8[::1], i1[::1], f8)")
def mixed(out, doubles, signs, factor):
    combine(out, doubles, factor, signs)
    return dot(doubles, signs), largest_size(doubles)


@pytest.mark.parametrize(("dtype", "reach"), [(np.float32, 87), (np.float64, 708)])
def test_the_exponential_is_right_to_a_few_roundings(dtype, reach):
    x = np.linspace(-reach, reach, 5000 * LANES).astype(dtype)
    exponentials(found := np.empty_like(x), x)
    np.testing.assert_allclose(found, np.exp(x.astype(float)), rtol=4 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_exponential_overflows_and_keeps_nan(dtype):
    x = np.resize(np.array([-np.inf, -1e9, -800, 0, 800, 1e9, np.inf, np.nan], dtype), LANES)
    exponentials(found := np.empty_like(x), x)
    np.testing.assert_array_equal(found[:8], [0, 0, 0, 1, np.inf, np.inf, np.inf, np.nan])


@given(st.integers(1, 9), st.floats(-5, 5), st.integers(0, 999))
def test_mixed_arrays_are_worked_in_double_precision(vectors, factor, seed):
    rng, n = np.random.default_rng(seed), vectors * LANES
    doubles, signs = rng.normal(size=n), rng.choice(np.int8([-1, 1]), n)
    out = np.full(n + 1, 7, np.float32)
    total, size = mixed(out[:n], doubles, signs, factor)
    np.testing.assert_array_equal(out, np.float32([*(doubles + factor * signs), 7]))
    assert total == pytest.approx(doubles @ signs, abs=1e-13)
    assert size == np.abs(doubles).max()
