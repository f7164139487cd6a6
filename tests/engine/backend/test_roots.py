import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from skdgp._engine.backend.roots import rising_roots

LEVELS = np.array([1e-3, 0.5, 2.0, 900.0])


def cube_roots(levels, calls):
    def f(x):
        calls.append(x)
        return np.log(x**3 / levels)

    return rising_roots(f, np.full(len(levels), 0.01), np.full(len(levels), 20.0))


def test_smooth_roots_take_few_steps_and_do_not_depend_on_one_another():
    found = cube_roots(LEVELS, calls := [])
    assert_allclose(found, np.cbrt(LEVELS), rtol=1e-14)
    assert len(calls) < 20
    assert_array_equal(found, [cube_roots(own[None], [])[0] for own in LEVELS])


def test_jumps_and_roots_beyond_the_bracket():
    at = np.array([-1.0, 0.0, 0.3, 1.0, 2.0])
    found = rising_roots(lambda x: np.sign(x - at) + 0.1, np.zeros(5), np.ones(5))
    assert_allclose(found, at.clip(0, 1), atol=1e-15)
