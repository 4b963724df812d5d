"""The compiled algebra of small problems gives what the general one does."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from astropy_sersiclets import PSF
from astropy_sersiclets.basis.geometry import SersicProfile
from astropy_sersiclets.basis.modes import Basis
from astropy_sersiclets.basis.sersic import SersicFamily
from astropy_sersiclets.fitting import mode_prior
from astropy_sersiclets.fitting.minimize import fit_model
from astropy_sersiclets.fitting.mode_prior import TYPICAL_SPREAD, ModeExpectation
from astropy_sersiclets.fitting.objective import Objective
from astropy_sersiclets.fitting.problem import Problem
from astropy_sersiclets.fitting.small_problem import SmallProblem
from astropy_sersiclets.fitting.uncertainty import Linearization
from astropy_sersiclets.imaging.sampler import Sampler
from astropy_sersiclets.measure.light import light_of
from astropy_sersiclets.measure.structure import morphology_vector
from astropy_sersiclets.scene.component import Component
from astropy_sersiclets.scene.exposure import Exposure
from astropy_sersiclets.scene.layout import draw
from astropy_sersiclets.scene.sky import Sky

SEEING = PSF.from_fwhm(2.5, beta=np.inf)


def some_fit(seed, order, has_priors, star_flux):
    """A galaxy and a star, whose flux may not be negative, on a masked stamp."""
    rng, shape = np.random.default_rng(seed), (17 + seed % 7, 23)
    galaxy = Component.sersic(SersicProfile(11.2, 8.1, 2.5, 1.5, 0.2, -0.1), "galaxy")
    star = Component.point(3.0, 12.0).with_range("c0_0", (0.0, np.inf)).with_geometry_held()
    error, mask = rng.uniform(0.5, 2, shape), rng.uniform(size=shape) < 0.1
    blank = Exposure(np.zeros(shape), error, mask, Sampler(shape, SEEING))
    data = 100 * draw([galaxy], blank) + star_flux * draw([star], blank)
    data += error * rng.normal(size=shape)
    exposure = Exposure(data, error, mask, blank.sampler, Sky.plane(), factor=2.0)
    modes = ModeExpectation(TYPICAL_SPREAD, {"galaxy": (300.0,)}) if has_priors else None
    objective = Objective(weak_priors=has_priors, modes=modes)
    return fit_model([exposure], [galaxy.with_order(order), star], objective)


def assert_same(ours, general):
    assert_allclose(ours, general, rtol=1e-5, atol=1e-6 * abs(np.asarray(general)).max())


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(0, 4), st.booleans(), st.sampled_from([200, -200]))
def test_steps_and_errors_are_those_of_the_general_problem(seed, order, has_priors, star_flux):
    small = some_fit(seed, order, has_priors or order > 0, star_flux).minimum().problem
    assert isinstance(small, SmallProblem)
    results = []
    for problem in (small, Problem(small.views, small.parameters, small.priors)):
        state = problem.first_state()
        assert state.solved.all() == (star_flux > 0)
        responses = Linearization(problem, state).responses()
        scores = state.chi2, state.objective, state.system.rank()
        errors = np.linalg.norm(responses, axis=1)
        results.append([state.values, state.residual, *scores, *problem.slope(state), errors])
    for ours, general in zip(*results, strict=True):
        assert_same(ours, general)


def test_images_are_the_same_whether_or_not_the_design_was_kept():
    for order in (0, 2):
        fit = some_fit(1, order, True, 200)
        assert_allclose(fit.images[0], draw(fit.own, fit.exposures[0]), atol=1e-10)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(0.1, 8), st.integers(1, 4))
def test_the_table_of_the_prior_on_the_modes(n, order):
    arguments = Basis(SersicFamily(smooth=True), order), (n,)
    exact = mode_prior._penalty_rows(*arguments)
    misses = np.linalg.solve(
        exact[:, 1:].T, (mode_prior._tabulated_rows(*arguments) - exact)[:, 1:].T
    )
    assert np.linalg.norm(misses, 2) < 1e-3


def test_a_table_gives_the_morphology_of_a_profile():
    fit = some_fit(1, 0, False, 200)
    light = light_of(fit, components=fit.own[:1])
    assert_allclose(morphology_vector(light, 6)[0], morphology_vector(light, 6, True)[0], atol=1e-6)
