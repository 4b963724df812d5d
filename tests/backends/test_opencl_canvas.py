"""The kernels of a fit's step against numpy, on problems small enough for .ci/oclgrind too."""

import numpy as np
import pytest
from scipy.signal import convolve2d

from astropy_sersiclets.backends import CPU
from astropy_sersiclets.backends.evaluation import Evaluation
from astropy_sersiclets.backends.opencl import convolution
from astropy_sersiclets.backends.opencl.canvas import DeviceCanvas
from astropy_sersiclets.backends.opencl.modes import Modes
from astropy_sersiclets.backends.opencl.sampling import Sampling
from astropy_sersiclets.backends.opencl.stack import Stack
from astropy_sersiclets.basis.geometry import Geometry
from astropy_sersiclets.basis.modes import Basis
from astropy_sersiclets.basis.sersic import SersicFamily
from astropy_sersiclets.basis.third_order import ThirdOrderFamily
from astropy_sersiclets.imaging.convolved import ConvolvedPlan, PaddedGrid
from astropy_sersiclets.imaging.mapping import Affine, MappedSampler
from astropy_sersiclets.imaging.plan import Focus
from astropy_sersiclets.imaging.psf import PSF
from astropy_sersiclets.imaging.sampler import Sampler

from .opencl_support import assert_rows_agree, device, exact_buffers, on_device, spiral  # noqa: F401

pytestmark = pytest.mark.usefixtures("exact_buffers")


@pytest.fixture
def sampling(on_device):  # noqa: F811
    return on_device._sampling


def holding(sampling: Sampling, images):
    canvas = DeviceCanvas(Modes(sampling.runtime), sampling, len(images), images.shape[1:])
    canvas.put(0, images[:1])
    canvas.put(1, images[1:])
    return canvas


def filled(sampling, plan, values, shape):
    runtime = sampling.runtime
    source = Stack.filling(runtime.upload("values", values), len(values), (1, plan.x.size))
    out = runtime.allocate(8 * len(values) * shape[0] * shape[1])
    sampling.fill(plan, source, Stack.filling(out, len(values), shape))
    return runtime.download(out, (len(values), shape[0] * shape[1]))


def assert_fills_alike(sampling, plan, shape):
    values = np.random.default_rng(0).normal(size=(2, plan.x.size))
    found, expected = filled(sampling, plan, values, shape), np.empty((2, *shape))
    plan.fill(values, expected)
    assert_rows_agree(found, expected.reshape(2, -1), 1e-12)


@pytest.mark.parametrize(("n_images", "n_pixels"), [(1, 1), (5, 262), (3, 7), (4, 8)])
def test_products(sampling, n_images, n_pixels):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(n_images, n_pixels)), rng.normal(size=(2, n_pixels))
    weights = rng.normal(size=(2, n_images))
    on_a, on_b = holding(sampling, a[:, None]), holding(sampling, b[:, None].copy())
    assert_rows_agree(on_a.products(on_a), a @ a.T)
    assert_rows_agree(on_a.dot(b.T), a @ b.T)
    np.testing.assert_allclose(on_a.dot(b[0]), a @ b[0])
    np.testing.assert_allclose(on_a.sums(weights[0]), weights[0] @ a)
    on_b.add(weights, on_a)
    on_b.weigh(a[0], [(slice(1, 2), -3)])
    expected = (b + weights @ a) * a[0] * [[1], [-3]]
    assert_rows_agree(on_b.combined(np.eye(2)[::-1]).sums(np.eye(2)), expected[::-1])
    np.testing.assert_allclose(on_b.squares(), np.square(expected).sum(axis=1))


def test_no_images(sampling):
    empty, full = holding(sampling, np.empty((0, 2, 3))), holding(sampling, np.ones((2, 2, 3)))
    assert full.products(empty).shape == (2, 0)
    assert full.dot(np.empty((6, 0))).shape == (2, 0)
    np.testing.assert_array_equal(empty.combined(np.empty((1, 0))).squares(), [0.0])


@pytest.mark.parametrize(
    ("sampler", "focus"),
    [
        (Sampler((3, 4), sampling="center"), None),
        (MappedSampler(Sampler((3, 4), sampling=2), Affine(np.diag([2, -1.5]), np.ones(2))), None),
        (Sampler((3, 8)), Focus(-3.2, 7 - 0.5, core=3.0, steepness=0.5)),
    ],
    ids=["centres", "mapped subsamples", "integrals"],
)
def test_plans_without_a_psf(sampling, sampler, focus):
    assert_fills_alike(sampling, sampler.plan(focus), sampler.shape)


def test_nodes_over_a_corner_of_the_grid_an_image_at_a_time(sampling, monkeypatch):
    monkeypatch.setattr(sampling.runtime, "largest_buffer", 8)
    grid = PaddedGrid((3, 4), (0.0, 0.0), PSF(np.outer([1, 3, 2], [2, 3, 1])))
    plan = ConvolvedPlan(grid, Focus(0.3, 0.6))
    # A few of its nodes will do: some in one cell, and some beyond the grid.
    nodes = np.array([[-1.2, 0.1, 0.2, 2.0, 1.5], [0.3, 1.1, 1.2, -2.5, 2.0], [1, 2, 3, 4, 5]])
    plan.split = plan.split._replace(nodes=nodes)
    plan.x = plan.x[: grid.shape[0] * grid.shape[1] + 5]
    assert_fills_alike(sampling, plan, (3, 4))


def test_tiles_join_up_and_images_of_any_size_keep_their_digits(sampling, monkeypatch):
    """Three tiles an image, so one is unpaired; and six pairs, in batches of four."""
    monkeypatch.setattr(convolution, "_BATCH_RATIO", 4)
    monkeypatch.setattr(convolution.Tiling, "cost", property(lambda tiling: tiling.side))
    psf = PSF(np.outer([1, 3, 4, 2, 1], [2, 3, 1]), oversampling=2)
    grid = PaddedGrid((2, 16), (0.0, 0.0), psf)
    samples = np.random.default_rng(0).normal(size=(3, *grid.shape)) * [[[1]], [[1e-40]], [[1e40]]]
    expected = np.array([convolve2d(each, psf.image, "valid")[::2, ::2] for each in samples])
    found = filled(sampling, ConvolvedPlan(grid, None), samples.reshape(3, -1), (2, 16))
    assert_rows_agree(found, expected.reshape(3, -1), 1e-13)
    assert (16, 4) in sampling.convolution._transforms


@pytest.mark.parametrize(
    ("basis", "shape", "wanted"),
    [
        (Basis(SersicFamily(True), 0), (2.0,), range(6)),
        (Basis(SersicFamily(False), 1), (0.7,), [0, 3, 5]),
        (Basis(ThirdOrderFamily(True), 1), (0.5, 0.5, 0.02, 0.001), range(9)),
    ],
)
def test_derivatives(sampling, basis, shape, wanted):
    geometry = Geometry.from_values((0.0, 0.0, 1.3, 0.2, -0.1, *shape))
    evaluation, runtime = Evaluation(basis, geometry, *spiral(9, 0.01, 30), CPU), sampling.runtime
    coefficients, wanted = np.cos(np.arange(basis.size)), np.array(wanted)
    out = runtime.allocate(8 * wanted.size * 9)
    Modes(runtime).derivatives(evaluation, coefficients, wanted, out)
    expected = evaluation.derivatives(coefficients)[wanted]
    assert_rows_agree(runtime.download(out, expected.shape), expected)
