"""The work-arounds for XLA change no value.

What they save is held by the tests of vectors in test_auto.py and of collectives in
test_sharding.py.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxcg._base import xla

V = jnp.array([-3.0, 0.0, 2.0])


@pytest.mark.parametrize("flag", [False, True])
def test_waiting_keeps_the_flag(flag):
    assert [bool(xla.after(jnp.bool_(flag), scalar)) for scalar in (0.0, np.inf)] == [flag, flag]


def test_sharded_zeros_are_zero_whatever_the_leaf_holds():
    assert_array_equal(xla.sharded_zeros(jnp.array([np.nan, np.inf, -1])), np.zeros(3))


def test_a_vector_kept_apart_is_itself():
    assert_array_equal(xla.apart((V, 1))[0], V)


def test_only_a_short_last_axis_of_many_rows_is_unrolled():
    assert [xla.is_short(jnp.zeros(shape)) for shape in ((9, 3), (3,), (3, 99))] == [
        True,
        False,
        False,
    ]


def test_copied_scalars_keep_their_values_and_only_those_that_change_are_new(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    carry = jnp.int32(3), jnp.float32(np.nan), jnp.bool_(True), V

    def trip(carry):
        return xla.on_copied_scalars(lambda c: (c[0] + 1, c[1], ~c[2], c[3] * c[0]), carry)

    np.testing.assert_equal(
        jax.device_get(jax.jit(trip)(carry)), (4, np.nan, False, 3 * np.array(V))
    )
    jaxpr = jax.make_jaxpr(trip)(carry).jaxpr
    assert [a is b for a, b in zip(jaxpr.invars, jaxpr.outvars, strict=True)] == [0, 1, 0, 0]
