"""Which peaks are sources, and the right numbers for those that lie on or beside others."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter, label
from scipy.signal import fftconvolve

from astropy_sersiclets import Flags, decompose_sources
from astropy_sersiclets.pipeline.survey import field
from astropy_sersiclets.pipeline.survey.peaks import watershed
from truths.fields import Galaxy, draw_field, psf_image

PSF = psf_image()


def run(data, sources=None, **options):
    return decompose_sources(data, sources, **{"psf": PSF, "sky": 0, "progress": False} | options)


def nearest(table, galaxies):
    return table[[np.hypot(table["x_0"] - g.x, table["y_0"] - g.y).argmin() for g in galaxies]]


def pulls(table, galaxies):
    rows = nearest(table, galaxies)
    return np.array((rows["flux"] - [galaxy.flux for galaxy in galaxies]) / rows["flux_err"])


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_a_peaks_base_is_where_it_joins_a_higher_one(seed):
    image = gaussian_filter(np.random.default_rng(seed).normal(size=(24, 30)), 1.5) + 0.1
    image = image.astype(np.float32)
    basins, peaks = watershed(image, 0.0)
    assert np.array_equal(basins >= 0, image > 0)
    for index, peak in enumerate(peaks):
        assert basins[peak.row, peak.column] == index

        def highest_above(level, peak=peak):
            patches = label(image > level, np.ones((3, 3)))[0]
            return image[patches == patches[peak.row, peak.column]].max()

        assert highest_above(peak.base) == peak.height
        just_under = np.nextafter(np.float32(peak.base), np.float32(0))
        assert not peak.base or highest_above(just_under) > peak.height


def polar(side):
    y, x = np.indices((side, side)) - side // 2
    return np.hypot(x, y), np.arctan2(y, x)


@pytest.mark.parametrize(("ring", "nucleus"), [(3000, 3000), (12000, 600)])
def test_a_clumpy_ring_is_one_row(ring, nucleus):
    radius, angle = polar(71)
    light = np.exp(-((radius - 12) ** 2) / 8) * (1 + 0.25 * np.cos(5 * angle))
    data = draw_field((71, 71), [Galaxy(35, 35, nucleus, 1.5, q=1)])
    (row,) = run(data + fftconvolve(ring * light / light.sum(), PSF, "same"))
    assert row["flux"] == pytest.approx(ring + nucleus, rel=0.07)


def test_a_spiral_is_one_row():
    radius, angle = polar(81)
    phase = angle - 2.5 * np.log(radius + 1)
    arms = 1 + (0.8 * np.cos(2 * phase) + 0.2 * np.cos(3 * phase)) * np.tanh(radius / 6)
    light = np.exp(-radius / 5) * arms
    data = draw_field((81, 81), []) + fftconvolve(2e4 * light / light.sum(), PSF, "same")
    (row,) = run(data)
    assert row["flux"] == pytest.approx(2e4, rel=0.03)


def test_a_diffuse_galaxy_is_found_and_not_shredded():
    galaxies = [Galaxy(40, 40, 800, radius=9), Galaxy(130, 40, 2200, radius=11)]
    table = run(draw_field((80, 180), galaxies), n_max=0)
    assert len(table) == 2
    assert abs(pulls(table, galaxies)).max() < 3


def test_galaxies_on_the_halo_of_a_saturated_star():
    galaxies = [Galaxy(x, y, 2000, 2) for x, y in ((15, 50), (85, 50), (50, 88))]
    star = np.minimum(1e5 * (1 + polar(101)[0] ** 2 / 6.25) ** -2, 3e4)
    table = run(draw_field((101, 101), galaxies) + star, n_max=0)
    assert len(table) == 4
    np.testing.assert_allclose(nearest(table, galaxies)["flux"], 2000, rtol=0.12)


@pytest.fixture(scope="module")
def giant():
    """A faint galaxy on the slope of a bright one, where it makes no peak."""
    galaxies = [Galaxy(45, 45, 5e4, radius=6, q=1), Galaxy(54, 45, 300, radius=1.5)]
    return draw_field((91, 91), galaxies), galaxies


def test_a_source_on_a_slope_is_found_in_the_residual(giant):
    table = run(giant[0])
    assert len(table) == 2
    assert nearest(table, giant[1])["x_0"][1] == pytest.approx(54, abs=0.5)
    assert abs(pulls(table, giant[1])).max() < 3


def test_listing_a_source_changes_no_other(giant):
    bright, faint, blank, beside = (45, 45), (54, 45), (12, 80), (45, 40)
    both = run(giant[0], [bright, faint, blank, beside, bright])
    assert both["flux"][1] == pytest.approx(300, rel=0.3)
    assert run(giant[0], [faint])["flux"][0] == both["flux"][1]
    assert run(giant[0], [bright])["flux"][0] == both["flux"][0]
    assert (both["x_0"][3], both["y_0"][3]) == pytest.approx(beside, abs=0.1)
    assert both["flux"][3] < 3 * both["flux_err"][3]
    assert "same place" in both["reason"][4]


def test_a_companion_that_makes_no_peak_is_split_off():
    galaxies = [Galaxy(25, 25, 2000, 3), Galaxy(32, 26, 500, 2.5)]
    table = run(draw_field((51, 55), galaxies))
    assert len(table) == 2
    assert abs(pulls(table, galaxies)).max() < 3


def test_a_profile_that_is_held_wrong_makes_no_companion():
    data = draw_field((61, 61), [Galaxy(30.3, 29.8, 6000, 3)])
    for limits in ((2, 3), 4):
        assert len(run(data, n_max=0, priors={"sersic_index": limits})) == 1


def test_a_crowd_settles_with_honest_errors():
    rng = np.random.default_rng(2)
    places = 20 + 10 * np.indices((4, 4)).reshape(2, -1).T + rng.uniform(-1, 1, (16, 2))
    galaxies = [Galaxy(x, y, 3000, 1.8, q=0.8, angle=rng.uniform(0, 3)) for x, y in places]
    table = run(draw_field((71, 71), galaxies), n_max=0)
    assert len(table) == 16
    assert not table["flags"].any()
    np.testing.assert_allclose(table["flux"], 3000, rtol=0.04)
    assert 0.4 < pulls(table, galaxies).std() < 1.4


def test_stars_have_the_place_and_flux_of_points():
    stars = [Galaxy(15.3 + 25 * i, 15.2 + 0.1 * i, 500 * 2**i, radius=1e-3, q=1) for i in range(4)]
    table = run(draw_field((31, 140), [*stars, Galaxy(120, 15, 800, 1.5)]))
    table.sort("x_0")
    assert list(table["is_point"]) == [True] * 4 + [False]
    assert list(table["flux"][:4]) == list(table["point_flux"][:4])
    np.testing.assert_allclose(table["x_0"][:4], [star.x for star in stars], atol=0.1)
    assert abs(pulls(table, stars)).max() < 3
    assert table["flag_names"][0] == Flags.UNRESOLVED.name


def test_tiles_lose_and_double_no_source(monkeypatch):
    on_edges = [Galaxy(x, y, 500, 1.5) for x, y in ((49.5, 12), (85, 49.5), (99.5, 88), (130, 20))]
    data = draw_field((100, 150), [Galaxy(49.6, 49.4, 3e4, 5), Galaxy(41, 52, 300, 1), *on_edges])
    whole = run(data, n_max=0, error=1.0)
    monkeypatch.setattr(field, "TILE", 50)
    monkeypatch.setattr(field, "FIRST_MARGIN", 12)
    tiled = run(data, n_max=0, error=1.0)
    assert len(whole) == len(tiled) == 6
    assert abs((tiled["flux"] - whole["flux"]) / whole["flux_err"]).max() < 0.2
