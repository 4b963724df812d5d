"""Compiled batches and shifted PSFs give what numpy's transforms do."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from astropy_sersiclets import PSF
from astropy_sersiclets.backends import CPU
from astropy_sersiclets.basis.geometry import SersicProfile
from astropy_sersiclets.imaging.convolved import ConvolvedPlan, PaddedGrid, point_source
from astropy_sersiclets.imaging.mapping import Affine, MappedSampler
from astropy_sersiclets.imaging.plan import Focus
from astropy_sersiclets.imaging.sampler import Sampler
from astropy_sersiclets.scene.component import Component
from astropy_sersiclets.scene.terms import GalaxyPlacement

quick = settings(max_examples=80, deadline=None, derandomize=True)
SEEING = PSF.from_fwhm(3, beta=np.inf)
places = st.floats(-30, 70)


@st.composite
def grids(draw):
    shape, psf_shape = (draw(st.tuples(*[st.integers(1, most)] * 2)) for most in (45, 30))
    psf = PSF(np.random.default_rng(shape).uniform(size=psf_shape), draw(st.integers(1, 3)))
    return shape, PaddedGrid(shape, (-2.0, 3.0), psf)


@quick
@given(grids(), places, places, st.floats(0.05, 1), st.integers(0, 8), st.integers(1, 19))
def test_batches_agree_with_plain_transforms(laid_out, x, y, q, order, n_images):
    shape, grid = laid_out
    plan = ConvolvedPlan(grid, Focus(x, y, q, x, 1.0, 0.7, order) if n_images % 5 else None)
    values = np.random.default_rng(order).normal(size=(n_images, plan.x.size))
    ours, plain = np.full((2, n_images, *shape), np.nan)
    plan.fill(values.copy(), ours)
    plan.fill_plainly(values, plain)
    np.testing.assert_allclose(ours, plain, rtol=0, atol=1e-13)


@settings(quick, max_examples=30)
@given(st.floats(0.3, 8), st.floats(0.01, 10), st.integers(0, 6))
def test_a_rough_sampler_is_right_to_a_millionth_of_the_peak(n, radius, order):
    galaxy = Component.sersic(SersicProfile(15.2, 13.9, radius, n, 0.3, 0.1)).with_order(order)
    samplers = (Sampler((30, 33), SEEING, is_rough=is_rough) for is_rough in (True, False))
    rough, exact = np.empty((2, galaxy.basis.size, 30, 33))
    for sampler, design in zip(samplers, (rough, exact), strict=True):
        GalaxyPlacement(galaxy.basis, galaxy.geometry, sampler, CPU).design(design)
    assert abs(rough[0] - exact[0]).max() < 1e-6 * exact[0].max()
    assert abs(rough - exact).max() <= (1e-6 * abs(exact).max() if order <= 4 else 0)


@quick
@given(grids(), places, places)
def test_a_point_is_one_node(laid_out, x, y):
    shape, grid = laid_out
    node = np.array([[x - grid.left], [y - grid.bottom], [grid.k]]) * grid.k
    samples, (ours, plain) = np.zeros((1, *grid.shape)), np.full((2, 1, *shape), np.nan)
    grid.add_nodes(node, np.ones((1, 1)), 0, samples)
    grid.convolve(samples, plain)
    point_source(grid, x, y, ours)
    np.testing.assert_allclose(ours, plain, rtol=0, atol=1e-13)


def test_slopes_of_a_point_in_a_turned_image():
    plain = Sampler((20, 25), PSF.from_fwhm(1.5))
    sampler = MappedSampler(plain, Affine(np.array([[0.9, 0.5], [-0.3, 1.2]]), np.zeros(2)))

    def images(x, y):
        sampler.point_source(x, y, out := np.empty((3, 20, 25)))
        return out

    for axis, (dx, dy) in enumerate(1e-5 * np.eye(2), 1):
        change = (images(7.3 + dx, 9.1 + dy) - images(7.3 - dx, 9.1 - dy))[0] / 2e-5
        np.testing.assert_allclose(images(7.3, 9.1)[axis], change, atol=1e-7)


@settings(quick, max_examples=25)
@given(st.integers(1, 130), st.integers(1, 130), st.integers(1, 2), places, places)
def test_one_image_in_strips_agrees_with_plain_transforms(ny, nx, oversampling, x, y):
    rng = np.random.default_rng([ny, nx])
    grid = PaddedGrid((ny, nx), (0.0, 0.0), PSF(rng.uniform(size=(21, 15)), oversampling))
    plan = ConvolvedPlan(grid, Focus(x, y, 0.5, 1.0, 1.0, 0.7, 2))
    values, (ours, plain) = rng.normal(size=(1, plan.x.size)), np.full((2, 1, ny, nx), np.nan)
    plan.fill(values.copy(), ours)
    plan.fill_plainly(values, plain)
    np.testing.assert_allclose(ours, plain, rtol=0, atol=1e-13)
