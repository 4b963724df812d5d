"""Measurements, their errors, and the choice of order."""

import pickle

import galsim
import numpy as np
import pytest
from astropy import units as u
from astropy.wcs import WCS
from scipy.special import gammaincinv

from astropy_sersiclets import SmoothSersiclet2D, decompose, render_image
from astropy_sersiclets.datasets import simulate_spiral
from tests.galaxies import PSF, composite, noisy, sersic
from truths import measurement_trials as trials
from truths import simulations


@pytest.fixture(scope="module")
def result():
    return decompose(
        noisy(composite()),
        error=1.0,
        psf=PSF,
        n_max=3,
        calc_uncertainties=True,
        regularization=None,
    )


def test_flux_and_size_of_composite_galaxies():
    errors = np.median(abs(trials.composite_errors(7, (0, "auto"), size=61, radii=(4, 6))), 0)
    (sersic_flux, _), (flux, radius) = errors
    assert flux < min(0.03, sersic_flux / 3)
    assert radius < 0.05


def test_flux_of_a_galaxy_that_overflows_its_stamp():
    errors, outside = trials.truncated_errors(3, 1000, sky=0)
    assert outside.min() > 0.1
    assert abs(errors).max() < 0.03


def test_spiral_flux_and_sky():
    spiral = simulate_spiral()
    fit = decompose(spiral.data, error=spiral.error, psf=spiral.psf, n_max=5)
    assert fit.flux == pytest.approx(spiral.flux, rel=0.025)
    assert fit.sky == pytest.approx(spiral.sky, abs=0.6)
    modes = fit.fourier_modes()
    assert modes["m"][modes["amplitude"].argmax()] == 2


@pytest.mark.parametrize(("order", "correlated"), [(0, False), (0, True), (2, True)])
def test_errors_match_the_scatter(order, correlated):
    # 60 draws measure a scatter to 9%.
    ratios = trials.scatter_over_error(sersic(2.0, 2.5, 31), 60, order, correlated)
    assert 0.8 < np.mean(ratios) < 1.25
    assert all(0.7 < ratio < 1.35 for ratio in ratios)


@pytest.mark.parametrize("error", [0.8, 1.2])
def test_auto_keeps_a_sersic_galaxy_at_order_zero(error):
    orders = trials.chosen_orders(trials.pure_sersics(10), "auto", error, regularization=None)[0]
    assert np.mean(orders == 0) >= 0.9


@pytest.mark.parametrize(("rule", "column"), [("bic", "bic"), ("gaussian", "gaussian")])
def test_rules_choose_their_best_score(rule, column):
    fit = decompose(noisy(composite()), error=1.0, psf=PSF, n_max=rule)
    assert fit.n_max == fit.orders["n_max"][fit.orders[column].argmin()] > 0


@pytest.mark.parametrize("order", [0, 4])
def test_closed_forms_of_a_sersic_profile(order):
    truth, n = sersic(1.5, 4.0, 61, 20000), 1.5
    fit = decompose(noisy(truth), error=1.0, psf=PSF, n_max=order, sky=0, zeropoint=25)
    numbers, b = fit.measurements, gammaincinv(2 * n, 0.5)
    radii = {f: truth.radius * (gammaincinv(2 * n, f) / b) ** n for f in (0.2, 0.35, 0.8, 0.9)}
    assert [numbers[name] for name in ("r20", "r80", "r90")] == pytest.approx(
        [radii[0.2], radii[0.8], radii[0.9]], rel=0.01
    )
    assert fit.flux_radius(0.35)[0] == pytest.approx(radii[0.35], rel=0.01)
    assert numbers["concentration"] == pytest.approx(
        5 * np.log10(radii[0.8] / radii[0.2]), abs=0.03
    )
    assert fit.magnitude == pytest.approx(25 - 2.5 * np.log10(truth.flux), abs=0.003)
    shear = galsim.Shear(g1=truth.e1, g2=truth.e2)
    assert fit.axis_ratio == pytest.approx(shear.q, abs=0.002)
    assert fit.position_angle.to_value(u.rad) == pytest.approx(shear.beta.rad, abs=0.005)
    assert numbers["asymmetry"] < 0.01
    round_galaxy = galsim.Sersic(n, half_light_radius=4.0, flux=truth.flux)
    expected = [round_galaxy.xValue(r * np.sqrt(shear.q), 0) for r in (3, 8)]
    assert list(fit.radial_profile([3, 8])["brightness"]) == pytest.approx(expected, rel=0.01)


def test_fourier_modes_and_asymmetry_of_a_known_pattern():
    y, x = np.mgrid[-35:36, -35:36]
    r, phi = np.hypot(x, y), np.arctan2(y, x)
    ramp = r**3 / (r**3 + 8)
    image = 1e4 * np.exp(-r * r / 128) * (1 + 0.2 * ramp * np.cos(3 * (phi - np.radians(20))))
    fit = decompose(
        image + np.random.default_rng(0).normal(size=r.shape), error=1.0, n_max=8, sky=0
    )
    inside = (r > 0.5) & (r < fit.measurements["r90"])
    amplitude = 0.2 * np.average(ramp[inside], weights=image[inside])
    modes = fit.fourier_modes(4)
    assert list(modes["amplitude"]) == pytest.approx([0, 0, amplitude, 0], abs=0.005)
    assert modes["phase"][2].to_value(u.deg) == pytest.approx(20, abs=0.3)
    assert fit.measurements["asymmetry"] == pytest.approx(4 * amplitude / np.pi, rel=0.03)


def test_rounding_gives_a_symmetric_sum_no_asymmetry_and_no_error_of_it():
    fit = decompose(noisy(composite()), error=1.0, psf=PSF, model="bulge+disc", n_max=0)
    assert (fit.measurements["asymmetry"], fit.measurements["asymmetry_err"]) == (0, 0)


def test_morphology_vector_ignores_flux_size_and_rotation():
    def vector(model, size):
        image = render_image(model, (size, size), psf=PSF)
        data = image + 1e-4 * image.max() * np.random.default_rng(0).normal(size=image.shape)
        return decompose(data, psf=PSF, n_max=3, sky=0).morphology_vector(3)

    shape = {"n_max": 3, "n": 0.8, "e1": 0.15, "c0_0": 1.0, "c3_3": 0.1, "s2_1": 0.06}
    first = SmoothSersiclet2D(x_0=25, y_0=25, beta=2.2, **shape)
    second = SmoothSersiclet2D(x_0=38, y_0=37.5, beta=3.3, **shape).rotated(1.1)
    second.coefficients = 40 * second.coefficients
    plain = first.with_order(0)
    reference = vector(first, 51)
    assert reference.shape == (10,)
    assert abs(vector(second, 77) - reference).max() < 1e-3
    assert abs(vector(plain, 51) - reference).max() > 1e-2


def test_sky_measurements():
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix = ["RA---TAN", "DEC--TAN"], [150, 60], [21, 21]
    wcs.wcs.cdelt = [-0.2 / 3600, 0.2 / 3600]
    fit = decompose(noisy(sersic()), error=1.0, psf=PSF, n_max=0, wcs=wcs)
    numbers = fit.measurements
    assert numbers["sky_half_light_radius"].to_value(u.arcsec) == pytest.approx(
        0.2 * fit.half_light_radius
    )
    assert numbers["sky_half_light_radius_err"].value == pytest.approx(
        0.2 * fit.half_light_radius_err, rel=1e-3
    )
    assert numbers["sky_position_angle"].value == pytest.approx(
        (fit.position_angle.value - 90) % 180, abs=1e-3
    )
    assert numbers["dec"].value == pytest.approx(wcs.pixel_to_world(*fit.centroid).dec.deg)


def test_coefficient_covariance_is_the_inverse_normal_matrix(result):
    modes = [result.model.mode(l, m) for l, m in result.model.mode_indices]
    design = np.array([render_image(mode, (51, 51), psf=PSF).ravel() for mode in modes])
    expected = np.linalg.inv(design @ design.T)
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert abs((result.coefficient_covariance - expected) / scale).max() < 1e-4
    full = result.cov_matrix
    assert full.param_names == [*result.model.param_names, "sky"]
    assert full["sky", "sky"] == pytest.approx(result.sky_err**2)
    assert result.model.c0_0.std == pytest.approx(np.sqrt(full["c0_0", "c0_0"]))
    assert full["c0_0", "c0_0"] > expected[0, 0]


@pytest.mark.parametrize("method", ["noise", "residual"])
def test_bootstrap_agrees_with_the_errors(method):
    fit = decompose(noisy(sersic()), error=1.0, psf=PSF, n_max=0)
    table = fit.bootstrap(40, method=method)
    ratios = [table[name].std() / fit.measurements[f"{name}_err"] for name in ("flux", "e1", "sky")]
    assert np.mean(ratios) == pytest.approx(1, abs=0.25)


def test_log_posterior_curves_as_the_covariance_says():
    fit = decompose(noisy(sersic()), error=1.0, psf=PSF, n_max=0)
    posterior = pickle.loads(pickle.dumps(fit.log_posterior()))
    assert posterior.names == ["x_0", "y_0", "beta", "n", "e1", "e2"]
    assert posterior(posterior.start) == pytest.approx(-fit.chi2 / 2)
    step = np.linalg.cholesky(fit.cov_matrix.cov_matrix[:6, :6])[:, 4]
    drop = (
        posterior(posterior.start)
        - (posterior(posterior.start + step) + posterior(posterior.start - step)) / 2
    )
    assert drop == pytest.approx(0.5, rel=0.1)
    for index, value in ((0, -3.0), (2, -1.0), (3, 9.0), (4, 1.2)):
        outside = posterior.start.copy()
        outside[index] = value
        assert posterior(outside) == -np.inf


def test_correlation_is_measured_on_the_blank_sky():
    data = noisy(sersic(1.0, 3.0, 101), correlated=True)
    fit = decompose(data, error=1.0, psf=PSF, n_max=0, correlation="measure")
    kernel = simulations.DRIZZLE
    assert fit.correlation.sum() == pytest.approx(kernel.sum() ** 2 / np.sum(kernel**2), rel=0.2)
    assert fit.chi2 / fit.n_pixels == pytest.approx(1, abs=0.1)
    assert fit.flags == 0


def test_a_fixed_index_does_not_set_the_wings():
    truth, held = sersic(2.0, 3.0, 51, 1000), SmoothSersiclet2D(n=1.0, fixed={"n": True})
    fit = decompose(noisy(truth), error=1.0, psf=PSF, model=held, n_max=5)
    assert fit.model.n == 1
    assert fit.flux == pytest.approx(truth.flux, rel=0.015)
