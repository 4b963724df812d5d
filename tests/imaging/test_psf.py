"""The PSF class and its variants, against GalSim and closed forms."""

import pickle

import astropy.units as u
import galsim
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from astropy_sersiclets import PSF, PointSource2D, Sersiclet2D, render_image
from astropy_sersiclets.imaging import sampler
from astropy_sersiclets.imaging.psf import as_psf, cached, coarsest
from astropy_sersiclets.imaging.psf_variants import stretched, trimmed, without_wings

MOFFAT = galsim.Moffat(3, fwhm=3.2).shear(g1=0.05, g2=-0.03)
small = st.floats(-0.04, 0.04)


def sampled(profile, size, step=1.0):
    ny, nx = np.broadcast_to(size, 2)
    return profile.drawImage(nx=nx, ny=ny, scale=step, method="sb", dtype=float).array


def assert_same(psf, profile, tolerance, pixel=1.0):
    truth = sampled(profile, psf.image.shape, pixel / psf.oversampling)
    truth /= truth.sum()
    assert abs(psf.image - truth).max() < tolerance * truth.max()


@settings(max_examples=15, deadline=None, derandomize=True)
@given(small, small, small, st.sampled_from([(61, 61), (60, 71)]))
def test_stretching_agrees_with_galsim(size, e1, e2, shape):
    psf = PSF(sampled(MOFFAT, shape, 0.5), 2, error=0.02)
    other = stretched(psf, size, e1, e2)
    # Twice the ripple of the interpolation kernel; the peak itself changes by up to 8%.
    assert_same(other, MOFFAT.dilate(np.exp(size)).shear(eta1=2 * e1, eta2=2 * e2), 5e-4)
    assert (other.error, other.image.shape) == (0.02, shape)


@pytest.mark.parametrize("oversampling", [0.7, 1.5, 2.4])
def test_oversampling_need_not_be_whole(oversampling):
    wide = MOFFAT.dilate(1.6)
    psf = PSF(sampled(wide, 71, 1 / oversampling), oversampling)
    assert psf.oversampling == np.ceil(oversampling)
    assert_same(psf, wide, 2e-3)


@pytest.mark.parametrize("beta", [2.5, 3.0, np.inf])
@pytest.mark.parametrize("fwhm", [1.6, 2.8, 7.0])
def test_from_fwhm(fwhm, beta):
    psf = PSF.from_fwhm(fwhm, beta=beta)
    profile = galsim.Gaussian(fwhm=fwhm) if beta == np.inf else galsim.Moffat(beta, fwhm=fwhm)
    assert_same(psf, profile, 1e-4)
    assert psf.fwhm == pytest.approx(fwhm, rel=3e-3)


def test_a_fwhm_in_arcseconds_takes_the_scale_of_the_image():
    psf = pickle.loads(pickle.dumps(PSF.from_fwhm(0.8 * u.arcsec, error=0.05)))
    matched = as_psf(psf, pixel_scale=0.2)
    assert (matched.fwhm, matched.error) == (pytest.approx(4, rel=3e-3), 0.05)
    assert as_psf(matched) is matched
    assert PSF.from_fwhm(0.8 * u.arcsec, pixel_scale=0.4).fwhm == pytest.approx(2, rel=3e-3)
    with pytest.raises(ValueError, match="no pixel scale"):
        as_psf(psf)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: PSF.from_fwhm(0.6), "for arcseconds, give the unit"),
        (lambda: PSF.from_fwhm(-2), "positive"),
        (lambda: PSF.from_fwhm(2 * u.m), "pixels or angle"),
        (lambda: PSF.from_fwhm(3, beta=1), "above 1"),
        (lambda: PSF.from_fwhm(3, error=2), "0.02 for 2%"),
        (lambda: PSF(np.ones((3, 3)), pixel_scale=-1), "pixel_scale"),
        (lambda: as_psf(PSF(np.ones((3, 3)), pixel_scale=3600), pixel_scale=0.2), "both be right"),
    ],
)
def test_bad_settings_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(("scale", "pixel"), [(0.45, 1.0), (1.7, 1.7)])
def test_another_pixel_scale_keeps_the_larger_pixel(scale, pixel):
    optics = galsim.Moffat(3, fwhm=4.0)
    psf = PSF(optics.drawImage(nx=51, ny=51, scale=1, dtype=float).array, pixel_scale=1.0)
    matched = as_psf(psf, pixel_scale=scale * u.arcsec)
    assert_same(matched, galsim.Convolve(optics, galsim.Pixel(pixel)), 2e-3, scale)
    assert "resampled" in matched.notes[-1]
    assert as_psf(psf, pixel_scale=1.001) is psf


def test_a_trimmed_psf_keeps_the_flux_scale():
    psf = PSF(sampled(galsim.Moffat(2, fwhm=3), 201, 0.25), 4)
    cut = without_wings(psf, 0.03)
    reach = len(cut.image) // 8
    assert trimmed(psf, reach - 1).image.sum() < 0.97 <= cut.image.sum() < 0.98
    assert coarsest(cut).image.sum() == pytest.approx(cut.image.sum())
    star = PointSource2D(flux=1, x_0=3.3, y_0=2.8)
    whole, quick = (
        render_image(star, (7, 7), psf=one) for one in (psf, pickle.loads(pickle.dumps(cut)))
    )
    np.testing.assert_allclose(quick, whole, atol=2e-3 * whole.max())


@pytest.mark.parametrize("x_0", [15.0, -90.0])
def test_a_huge_psf_is_used_only_as_far_as_it_matters(x_0, monkeypatch):
    y, x = np.ogrid[-250:251, -250:251]
    psf = PSF((1 + (x * x + y * y) / 9) ** -1.5)
    model = Sersiclet2D(n_max=0, x_0=x_0, y_0=14, beta=2) + PointSource2D(1, x_0, 10)
    assert max(sampler.Sampler((31, 31), psf).plan(None).grid.shape) < 170
    quick = render_image(model, (31, 31), psf=psf)
    monkeypatch.setattr(sampler, "_LEAST_PSF_REACH", 1000)
    whole = render_image(model, (31, 31), psf=psf)
    np.testing.assert_allclose(quick, whole, atol=1e-4 * whole.max())


@pytest.mark.parametrize(("size", "n_made"), [(100, 100), (100_000, 200)])
def test_many_small_results_are_kept_with_a_psf_but_few_large_ones(size, n_made):
    made, psf = [], PSF.from_fwhm(3)

    @cached
    def result(psf, rank):
        made.append(rank)
        return np.empty(size)

    for rank in [*range(100)] * 2:
        result(psf, rank)
    assert len(made) == n_made
