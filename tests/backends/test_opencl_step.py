"""A whole step of a fit on the device, against the same step on the host."""

import numpy as np
import pytest
from astropy.modeling.models import Gaussian2D, Sersic2D
from hypothesis import given, settings
from hypothesis import strategies as st

import astropy_sersiclets as sersiclets
from astropy_sersiclets.backends import CPU, get_backend
from astropy_sersiclets.backends.images import Canvas
from astropy_sersiclets.backends.opencl import convolution, sampling
from astropy_sersiclets.basis.cartesian import CartesianBasis
from astropy_sersiclets.basis.custom import CustomFamily
from astropy_sersiclets.basis.modes import Basis
from astropy_sersiclets.basis.sersic import GaussFamily, SersicFamily
from astropy_sersiclets.basis.third_order import BareThirdOrderFamily, ThirdOrderFamily
from astropy_sersiclets.fitting.problem import Problem, View
from astropy_sersiclets.fitting.uncertainty import Linearization
from astropy_sersiclets.imaging.mapping import Affine, MappedSampler
from astropy_sersiclets.imaging.noise import CorrelatedNoise, Noise, StationaryNoise
from astropy_sersiclets.imaging.psf import PSF
from astropy_sersiclets.imaging.sampler import Sampler
from astropy_sersiclets.scene.parameters import Parameters
from astropy_sersiclets.scene.scene import Scene, Slot
from astropy_sersiclets.scene.terms import GalaxyTerm, PointTerm, TemplateTerm

from .opencl_support import assert_rows_agree, device, moffat, on_device  # noqa: F401

pytestmark = pytest.mark.usefixtures("on_device")

SHAPE, GEOMETRY = (19, 22), (10.3, 8.6, 2.0, 0.2, -0.1)
BLUR = PSF(Gaussian2D(1, 4.2, 3.9, 1.3, 1.0, 0.4)(*np.mgrid[:9, :9]))
BLURRED, PLAIN = Sampler(SHAPE, BLUR), Sampler(SHAPE)
DATA, WEIGHTS = np.random.default_rng(0).uniform(0.5, 2, (2, *SHAPE))
WEIGHTS[3:6, 4:9] = 0
CORRELATION = np.outer([0.3, 1, 0.3], [0.3, 1, 0.3])
WHITE = Noise(WEIGHTS)


def galaxy(basis, *shape, geometry=GEOMETRY):
    return GalaxyTerm(basis), (*geometry, *shape), basis.size


SERSICLET = galaxy(Basis(SersicFamily(True), 2), 1.5)
POINT = PointTerm(), (4.4, 13.1), 1
SKY = TemplateTerm(np.ones((1, *SHAPE))), (), 1


def problem_of(backend, terms, samplers=(BLURRED,), noise=WHITE, held=()):
    """Each term is given with its nonlinear values and its number of amplitudes."""
    values, slots = [], []
    for rank, (term, nonlinear, size) in enumerate(terms):
        places = len(values) + np.arange(len(nonlinear) + size)
        slots.append(Slot(term, *np.split(places, [len(nonlinear)]), factor=1 + 0.5 * rank))
        values += [*nonlinear, *np.ones(size)]
    fixed = np.isin(np.arange(len(values)), held)
    bounds = np.outer([-np.inf, np.inf], np.ones(len(values)))
    names = [f"p{index}" for index in range(len(values))]
    views = [View(Scene(slots, sampler, backend), DATA, noise) for sampler in samplers]
    return Problem(views, Parameters(names, np.array(values), fixed, bounds, {}))


def assert_steps_agree(*args, name="opencl", kept=(True,), **kwargs):
    ours, reference = (problem_of(b, *args, **kwargs) for b in (get_backend(name), CPU))
    found, expected = ours.first_state(), reference.first_state()
    assert tuple(isinstance(design, Canvas) for design in found.rendering.designs) == kept
    assert found.chi2 == pytest.approx(expected.chi2, rel=1e-9)
    assert_rows_agree(found.residual[None], expected.residual[None], 1e-8)
    slope, right = ours.slope(found), reference.slope(expected)
    lengths = reference.project(expected).lengths
    assert abs((slope.descent - right.descent) / lengths).max() < 1e-7
    assert abs((slope.curvature - right.curvature) / lengths / lengths[:, None]).max() < 1e-8
    return (ours, found), (reference, expected)


@pytest.mark.parametrize(
    "term",
    [
        galaxy(Basis(SersicFamily(True), 0), 4.0),
        galaxy(Basis(SersicFamily(False), 3), 2.0),
        galaxy(Basis(ThirdOrderFamily(True), 3), 0.5, 0.7, 0.05, 0.02),
        galaxy(Basis(ThirdOrderFamily(False), 2), 0.5, 0.7, 0.05, 0.02),
        galaxy(Basis(BareThirdOrderFamily(), 0), 0.5, 0.7, 0.05, 0.02),
        galaxy(CartesianBasis(GaussFamily(), 3)),
        galaxy(Basis(CustomFamily(True, moffat, ("power",)), 1), 9.0),
    ],
    ids=["sersic", "paper", "third-order", "third-order paper", "bare", "cartesian", "custom"],
)
def test_every_family(term):
    assert_steps_agree([term, SKY], [BLURRED, PLAIN], kept=(True, True))


@pytest.mark.parametrize(
    "sampler",
    [
        Sampler(SHAPE, BLUR, 2),
        Sampler(SHAPE, sampling=3),
        Sampler(SHAPE, sampling="center"),
        MappedSampler(BLURRED, Affine(np.array([[0.2, 0.9], [1.1, -0.1]]), np.ones(2))),
    ],
    ids=["oversampled PSF", "subsamples", "centres", "mapped"],
)
def test_every_sampler(sampler):
    assert_steps_agree([SERSICLET], [sampler])


@settings(max_examples=12)
@given(
    x=st.floats(-25, 45),
    y=st.floats(-2, 20),
    beta=st.floats(0.3, 9),
    e1=st.floats(-0.9, 0.9),
    n=st.floats(1, 6),
    sampler=st.sampled_from([BLURRED, PLAIN]),
)
def test_any_geometry_gives_the_same_images(x, y, beta, e1, n, sampler):
    term = galaxy(Basis(SersicFamily(True), 1), n, geometry=(x, y, beta, e1, 0.2))
    images = []
    for backend in (get_backend("opencl"), CPU):
        problem = problem_of(backend, [term], [sampler])
        placed = problem.views[0].scene.place(problem.parameters.values)
        images.append(placed.whitened_design(WHITE).sums(np.eye(4)))
    assert_rows_agree(*images, 1e-8)


def test_a_blend_with_a_star_and_held_values():
    other = galaxy(Basis(SersicFamily(True), 0), 1.0, geometry=(16.0, 4.0, 1.0, 0.0, 0.3))
    assert_steps_agree([POINT, SERSICLET, SKY, other], held=[0, 5, 9, 11])


@pytest.mark.parametrize(
    ("noise", "kept"),
    [(CorrelatedNoise(WEIGHTS, CORRELATION), True), (StationaryNoise(WEIGHTS, CORRELATION), False)],
)
def test_errors_under_correlated_noise(noise, kept):
    steps = assert_steps_agree([SERSICLET, SKY], noise=noise, kept=(kept,))
    found, expected = (np.linalg.norm(Linearization(*step).responses(), axis=1) for step in steps)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_what_stays_on_the_host(on_device, monkeypatch):  # noqa: F811
    assert_steps_agree([SERSICLET], name="opencl:single", kept=(False,))
    assert_steps_agree([POINT, SKY], kept=(False,))
    monkeypatch.setattr(on_device, "most_kept", DATA.size)
    assert_steps_agree([SERSICLET], kept=(False,))


@pytest.mark.parametrize("lack", ["reikna", "memory"])
def test_a_galaxy_that_the_device_declines_is_sent_to_it(on_device, monkeypatch, lack):  # noqa: F811
    monkeypatch.setattr(convolution.Convolution, "convolve", None)
    monkeypatch.setattr(on_device, "_step_is_checked", False)
    if lack == "reikna":
        monkeypatch.setattr(sampling, "has_transforms", lambda: False)
    else:
        monkeypatch.setattr(on_device.runtime, "most_values", 10)
    assert_steps_agree([SERSICLET, SKY])


def test_only_the_normal_equations_and_one_residual_come_back(on_device):  # noqa: F811
    problem = problem_of(on_device, [SERSICLET, SKY])
    problem.first_state()
    with on_device.runtime.recording() as events:
        problem.slope(problem.first_state())
    *products, residual = sorted(n_bytes // 8 for kind, n_bytes in events if kind == "download")
    assert residual == DATA.size
    assert sum(products) <= (10 + 6 + 1) ** 2  # amplitudes, coordinates and the data


def test_decompose_measures_the_same():
    data = sersiclets.render_image(Sersic2D(20, 4, 1.5, 10.2, 9.1, 0.4, 0.5), SHAPE, psf=BLUR)
    data += np.random.default_rng(1).normal(size=SHAPE)
    found, expected = (
        sersiclets.decompose(data, error=1.0, psf=BLUR, n_max=2, backend=name)
        for name in ("opencl", "cpu")
    )
    assert found.chi2 == pytest.approx(expected.chi2, rel=1e-4)
    for name in ("flux", "flux_err", "half_light_radius", "half_light_radius_err"):
        assert found.measurements[name] == pytest.approx(expected.measurements[name], rel=1e-3)
