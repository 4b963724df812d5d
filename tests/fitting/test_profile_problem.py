"""The compiled fit of plain profiles gives what the general one does in double precision."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from astropy_sersiclets import PSF
from astropy_sersiclets.basis.geometry import SersicProfile, ellipticity
from astropy_sersiclets.fitting.minimize import Solver, fit_model
from astropy_sersiclets.fitting.objective import Objective
from astropy_sersiclets.fitting.profile_fit import ProfileFit
from astropy_sersiclets.fitting.search import Stopping
from astropy_sersiclets.imaging.noise import Correlation
from astropy_sersiclets.imaging.sampler import Sampler
from astropy_sersiclets.scene.component import Component, Link
from astropy_sersiclets.scene.exposure import Exposure
from astropy_sersiclets.scene.layout import draw
from astropy_sersiclets.scene.sky import Sky

SEEING = PSF.from_fwhm(2.5, beta=3.0)
FINE_SEEING = PSF(PSF.from_fwhm(4.2, beta=3.0).image, oversampling=3)
SHAPE, ORIGIN = (27, 34), (100.0, 40.0)
POSITIVE = 0.0, np.inf
SMEAR = Correlation(np.outer([0.2, 1, 0.2], [0.2, 1, 0.2]), whitens=False)


def blank(is_rough, psf=SEEING, shape=SHAPE):
    sampler = Sampler(shape, psf, origin=ORIGIN, is_rough=is_rough)
    return Exposure(np.zeros(shape), np.ones(shape), np.zeros(shape, bool), sampler)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    place=st.tuples(st.floats(90, 140), st.floats(35, 70)),
    radius=st.floats(0.05, 40),
    n=st.floats(0.1, 8),
    q=st.floats(0.05, 1),
    angle=st.floats(0, 3.2),
    psf=st.sampled_from([SEEING, FINE_SEEING]),
    shape=st.sampled_from([SHAPE, (1, 9), (9, 1), (5, 61)]),
)
def test_a_rough_image_is_right_to_single_precision(place, radius, n, q, angle, psf, shape):
    galaxy = Component.sersic(SersicProfile(*place, radius, n, *ellipticity(q, angle)))
    rough, exact = (draw([galaxy], blank(each, psf, shape)) for each in (True, False))
    peak = galaxy.fluxes()[0] / (2 * np.pi * (radius**2 + 1))
    assert_allclose(rough, exact, rtol=2e-5, atol=1e-5 * peak)


GALAXY = Component.sersic(SersicProfile(113.2, 52.6, 3.0, 1.6, 0.25, -0.1), "galaxy")
OTHER = Component.sersic(SersicProfile(124.0, 57.5, 2.0, 0.9, -0.1, 0.2), "other")
STAR = Component.point(106.3, 60.4, "star")
MODELS = {
    "alone": [GALAXY],
    "pair": [GALAXY, replace(OTHER, is_neighbor=True).with_range("c0_0", POSITIVE)],
    "held neighbour": [STAR, replace(GALAXY.with_geometry_held(), is_neighbor=True)],
    "held index": [GALAXY.with_range("n", (1.0, 1.0)), STAR.with_geometry_held()],
    "held centre": [GALAXY.holding(["x_0"]), STAR],
    "index on a bound": [GALAXY.with_range("n", (3.0, 6.0))],
    "size on a bound": [replace(GALAXY, limits={"half_light_radius": (0.5, 2.0)})],
    "flux on a bound": [GALAXY, STAR.with_range("c0_0", POSITIVE).with_geometry_held()],
}


def observed(name, seed, **options):
    """The same data on a rough sampler and on an exact one."""
    rng, exact = np.random.default_rng(seed), blank(False)
    fluxes = {"galaxy": 900, "other": 500, "star": -200 if name == "flux on a bound" else 300}
    truths = {each.name: each for each in (GALAXY, OTHER, STAR)}
    parts = [truths[each.name] for each in MODELS[name]]
    light = sum(fluxes[each.name] * draw([each], exact) / each.fluxes()[0] for each in parts)
    error, mask = rng.uniform(0.5, 1.5, SHAPE), rng.uniform(size=SHAPE) < 0.1
    held = rng.uniform(size=SHAPE)
    data = np.where(mask, np.nan, light + held + error * rng.normal(size=SHAPE))
    errors = 0.05 * rng.uniform(size=(2, *SHAPE))
    return [
        Exposure(data, error, mask, blank(each).sampler, held=held, held_errors=errors, **options)
        for each in (True, False)
    ]


def assert_same_fit(ours, general):
    errors = np.linalg.norm(general.responses, axis=1)
    values = [fit.layout.parameters.values for fit in map(pickled, (ours, general))]
    assert (abs(values[0] - values[1]) <= 0.02 * errors + 1e-12).all()
    assert_allclose(
        [ours.chi2, ours.penalty], [general.chi2, general.penalty], atol=0.02, rtol=1e-5
    )
    assert (ours.n_parameters, ours.converged) == (general.n_parameters, general.converged)
    assert ours.at_bounds == general.at_bounds
    scale = np.outer(errors, errors) + 1e-300
    covariances = [fit.responses @ fit.responses.T / scale for fit in (ours, general)]
    assert_allclose(*covariances, atol=0.01)
    assert_allclose(ours.residual(), general.residual(), atol=0.02)
    assert_allclose(ours.images[0], general.images[0], atol=0.02)


def pickled(fit):
    return pickle.loads(pickle.dumps(fit))


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=6, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 1000),
    weak_priors=st.booleans(),
    sky=st.sampled_from([Sky(0.1, errors={"level": 0.02}), Sky.flat(), Sky.plane()]),
    correlation=st.sampled_from([None, SMEAR]),
    factor=st.sampled_from([1.0, 0.01]),
)
def test_fits_and_errors_are_the_general_ones(name, seed, weak_priors, **options):
    objective, solver = Objective(weak_priors=weak_priors), Solver(stopping=Stopping(1e-5))
    ours, general = (
        fit_model([exposure], MODELS[name], objective, solver)
        for exposure in observed(name, seed, **options)
    )
    assert isinstance(ours, ProfileFit)
    assert not isinstance(general, ProfileFit)
    assert bool(ours.at_bounds) >= ("bound" in name)
    assert_same_fit(ours, general)


def test_a_pickled_fit_works_out_the_same_images_and_errors():
    fit = fit_model(observed("pair", 0)[:1], MODELS["pair"], Objective(weak_priors=True))
    assert_same_fit(pickled(fit), fit)


@pytest.mark.parametrize(
    "galaxy",
    [
        GALAXY.with_order(1),
        GALAXY.with_range("c0_0", (0.0, 5.0)),
        GALAXY.with_range("e1", (0.0, 0.1)),
        GALAXY.with_range("n", (0.05, 12.0)),
        replace(GALAXY, ties={"e2": Link("galaxy", "e1")}),
    ],
)
def test_what_the_kernels_cannot_do_is_left_to_the_general_problem(galaxy):
    assert not isinstance(fit_model(observed("alone", 0)[:1], [galaxy]), ProfileFit)
