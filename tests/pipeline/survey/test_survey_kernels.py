"""The quick ways of detection, sky and stamps, each against plain numpy or scipy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.interpolate import RegularGridInterpolator

from astropy_sersiclets.pipeline.survey import crowd_kernels, peak_kernels, sky
from astropy_sersiclets.pipeline.survey.mesh import Mesh
from astropy_sersiclets.pipeline.survey.peaks import label_boxes, watershed

RNGS = st.integers(0, 1000).map(np.random.default_rng)
SHAPES = st.tuples(st.integers(1, 25), st.integers(1, 25))
OFFSETS = st.integers(-12, 12)
TOUCHING = np.ones((3, 3))


def placed(image, top, left, shape, pad=0):
    """An image on a stamp that has a margin."""
    canvas = np.zeros((160, 160), image.dtype)
    canvas[60 + top :, 60 + left :][: image.shape[0], : image.shape[1]] = image
    return canvas[60 - pad : 60 + shape[0] + pad, 60 - pad : 60 + shape[1] + pad]


@given(RNGS, SHAPES | st.just((60, 70)), st.floats(0.6, 5))
def test_smoothing_is_a_gaussian_filter_that_keeps_white_noise(rng, shape, width):
    image, reach = rng.normal(size=shape), int(np.ceil(2.8 * width))
    point = np.pad([[1.0]], reach)
    blurred, response = (
        ndimage.gaussian_filter(each, width, mode="constant", radius=reach)
        for each in (image, point)
    )
    expected = blurred / np.linalg.norm(response)
    np.testing.assert_allclose(sky.smoothed(image, width), expected, atol=1e-5)


@given(RNGS, st.booleans())
def test_a_mesh_is_bilinear(rng, extrapolate):
    edges = [np.array([0, 7, 15, 22]), np.array([0, 6, 12, 19, 25])]
    mesh = Mesh.on_cells(rng.normal(size=(3, 4)), edges, extrapolate)
    places = np.moveaxis(np.mgrid[1:22, 0:23], 0, -1)
    inside = np.clip(places, [3, 2.5], [18, 21.5])
    linear, nearest = (
        RegularGridInterpolator(mesh.centers, mesh.values, method, False, None)
        for method in ("linear", "nearest")
    )
    expected = linear(places if extrapolate else inside)
    np.testing.assert_allclose(mesh[1:22, 0:23], expected, atol=1e-12)
    x, y = rng.uniform(-3, 28, 2)
    assert mesh.nearest(x, y) == nearest([y, x])[0]


@given(RNGS, SHAPES, st.integers(0, 30))
def test_a_widened_mask_is_its_maximum_filter(rng, shape, reach):
    mask = rng.random(shape) < 0.02
    assert np.array_equal(sky._widened(mask, reach), ndimage.maximum_filter(mask, 2 * reach + 1))


@given(RNGS)
def test_the_moments_of_cells(rng):
    values, used = rng.normal(size=(20, 24)), rng.random((20, 24)) < 0.7
    found = sky._cell_moments(values, used, [np.array([2, 9, 18]), np.array([3, 8, 15, 22])])
    own = values[9:18, 15:22][used[9:18, 15:22]]
    assert found.shape == (3, 2, 3)
    assert found[:, 1, 2] == pytest.approx([own.size, own.mean(), own.var(ddof=1)])


@given(RNGS, SHAPES)
def test_pixels_drain_from_their_highest_neighbour_even_on_flat_tops(rng, shape):
    image = rng.integers(0, 5, shape).astype(np.float32)
    basins, peaks = watershed(image, 0.5)
    ranks = np.argsort(-image, axis=None, kind="stable").argsort().reshape(shape)
    uphill = ndimage.minimum_filter(ranks, 3)
    assert np.array_equal(basins >= 0, image > 0)
    assert np.array_equal(basins[image > 0], basins.ravel()[ranks.argsort(None)][uphill[image > 0]])
    tops = np.sort(ranks[(uphill == ranks) & (image > 0)])
    assert [ranks[peak.row, peak.column] for peak in peaks] == tops.tolist()


@given(RNGS, SHAPES)
def test_the_boxes_of_labels(rng, shape):
    labels = np.where(rng.random(shape) < 0.1, rng.integers(0, 9, shape), -1).astype(np.int32)
    expected = [(n, box) for n, box in enumerate(ndimage.find_objects(labels + 1)) if box]
    assert list(label_boxes(labels, 9).items()) == expected


@given(RNGS, SHAPES)
def test_a_plateau_is_the_patch_that_joins_a_pixel(rng, shape):
    is_high, (row, column) = rng.random(shape) < 0.45, rng.integers(shape).tolist()
    is_high[row, column] = True
    patches = ndimage.label(is_high, TOUCHING)[0]
    offsets = np.argwhere(patches == patches[row, column])[:, ::-1] - (column, row)
    found = np.empty((2, is_high.size), np.int64)
    count, *sizes = peak_kernels.plateau(is_high, row, column, found)
    assert sorted(found[:, :count].T.tolist()) == sorted(offsets.tolist())
    hollow = np.hypot(*(offsets - offsets.mean(axis=0)).T).min()
    assert sizes == pytest.approx([abs(offsets).max(), np.hypot(*offsets.T).max(), hollow])


@given(RNGS, st.sampled_from([-9, 1]))
def test_the_moments_of_a_footprint(rng, level):
    light, footprint = rng.normal(level, size=(7, 9)).astype(np.float32), rng.random((7, 9)) < 0.6
    values, places = light[footprint].astype(float), np.argwhere(footprint)[:, ::-1].T
    weights = np.maximum(values, 0) / abs(values.max()) + 1e-9
    center = np.average(places, 1, weights**2)
    offsets, shares = places - center[:, None], weights / weights.sum()
    (xx, xy), (_, yy) = shares * offsets @ offsets.T
    found = peak_kernels.moments(light, footprint, pixels := np.empty((3, values.size)))
    assert found == pytest.approx((values.max(), values @ values, *center, xx, xy, yy))
    np.testing.assert_allclose(pixels, [*offsets, shares], atol=1e-12)


@given(RNGS, st.integers(1, 200))
def test_half_of_the_light_lies_within_the_half_light_radius(rng, count):
    offsets, matrix = rng.integers(-6, 7, (2, count)), rng.normal(size=(2, 2))
    squares, shares = np.square(matrix @ offsets).sum(axis=0), rng.dirichlet(np.ones(count))
    expected = np.quantile(squares, 0.5, weights=shares, method="inverted_cdf")
    found = peak_kernels.half_light_square(np.vstack([offsets, shares]), matrix)
    assert found == pytest.approx(expected)


@given(RNGS)
def test_boxes_meet_where_they_share_a_pixel(rng):
    starts, sides = rng.integers(0, 20, (30, 2)), rng.integers(1, 9, (30, 2))
    ends, found = np.stack([starts, starts + sides], 2).reshape(-1, 4), np.empty(30, np.int64)
    image = placed(np.ones((5, 7), bool), 8, 6, (30, 30))
    expected = [k for k, (a, b, c, d) in enumerate(ends) if image[a:b, c:d].any()]
    assert found[: crowd_kernels.meeting(ends, 8, 13, 6, 13, found)].tolist() == expected


@given(RNGS, SHAPES, OFFSETS, OFFSETS, st.sampled_from([0.0, 1.0, 1.5, 2.9, 5.0]), st.booleans())
def test_painting_reaches_as_far_as_the_margin(rng, shape, top, left, margin, value):
    pixels, mask = rng.random((9, 11)) < 0.4, rng.random(shape) < 0.5
    distances = ndimage.distance_transform_edt(~placed(pixels, top, left, shape, 30))
    expected = np.where(distances[30:-30, 30:-30] <= margin, value, mask)
    crowd_kernels.paint(mask, pixels, top, left, margin, value)
    assert np.array_equal(mask, expected)


@given(RNGS, SHAPES, OFFSETS, OFFSETS, st.sampled_from([0.1, 0.999, 1.001]))
def test_an_image_is_added_where_it_overlaps_a_stamp(rng, shape, top, left, share):
    image, (stamp, noise) = rng.normal(size=(9, 11)), rng.uniform(1, 2, (2, *shape))
    added = 0.3 * placed(image, top, left, shape)
    expected, chi2 = stamp + added, np.square(added / noise).sum()
    exceeds = crowd_kernels.add_image(stamp, image, top, left, 0.3, noise, share * chi2)
    np.testing.assert_allclose(stamp, expected)
    assert exceeds == (chi2 > share * chi2)
