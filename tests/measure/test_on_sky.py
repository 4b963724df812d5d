"""Shapes on the sky and their responses, against the singular values of the ellipse's matrix."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from astropy_sersiclets.basis.geometry import Ellipse, ellipticity
from astropy_sersiclets.measure.estimate import EllipseEstimate, Estimate
from astropy_sersiclets.measure.on_sky import TangentPlane, shape_on_sky


def by_singular_values(matrix, e1, e2, major):
    ellipse = Ellipse(0.0, 0.0, e1, e2)
    cosine, sine = np.cos(ellipse.angle), np.sin(ellipse.angle)
    axes = np.array([[cosine, -sine], [sine, cosine]]) * [major, major * ellipse.axis_ratio]
    directions, (a, b), _ = np.linalg.svd(matrix @ axes)
    return np.array([a, b / a, np.degrees(np.arctan2(*directions[:, 0])) % 180])


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_values_and_responses_under_any_map(seed):
    rng = np.random.default_rng(seed)
    matrix, responses = rng.normal(size=(2, 2)), rng.normal(size=(5, 3))
    values = np.array([*ellipticity(rng.uniform(0.1, 0.9), rng.uniform(0, 3)), rng.uniform(1, 9)])
    ellipse = EllipseEstimate(Ellipse(0.0, 0.0, *values[:2]), responses[:4])
    plane = TangentPlane(0.0, 0.0, 10.0, 20.0, matrix)
    found = shape_on_sky(ellipse, Estimate(values[2], responses[4]), plane)
    here = by_singular_values(matrix, *values)
    changes = [by_singular_values(matrix, *values + 1e-7 * step) - here for step in responses[2:].T]
    assert_allclose([each.value for each in found], here, rtol=1e-8)
    assert_allclose([each.response for each in found], np.transpose(changes) / 1e-7, 1e-3, 1e-4)
