"""Rendering through a PSF.

An observed PSF holds the pixel response and next to nothing above its Nyquist frequency. The
image is therefore the discrete convolution of the PSF with samples of the *low-passed* galaxy.
A smooth window splits the galaxy in two. The outer share is smooth already and is sampled as it
is. The inner share is integrated on polar nodes, each spread with a windowed sinc.
"""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from .._buffers import empty
from .._lazy import compiled
from .._limits import require_memory
from .._types import Array, Box
from .plan import Focus, Plan, clipped_range
from .psf import PSF, cached, spectrum
from .sinc import HALF_WIDTH, decimation_matrix, padded_taps

kernels, batch_kernels = compiled("imaging.kernels"), compiled("imaging.batch_kernels")

_LANES = 8  # images that `batch_kernels` blurs at once
_CACHE_BYTES = 2**20  # images are transformed in batches of about this size
# Eight images at once take 64 bytes a sample, however few are wanted. For one or two, that pays
# only on grids up to the first size; and on grids above the second it takes too much memory.
_ALWAYS_BATCHED, _LARGEST_BATCHED = 300**2, 1500**2
_FEWEST_FOR_STRIPS = 1500  # samples
_MOST_SPECULATED = 700**2  # on larger grids, images that may go unused cost too much
# Single precision is not enough above this order, where modes cancel each other; nor for a core
# under so many pixels, where the largest image of a batch would spoil the others.
_ROUGH_ORDER, _ROUGH_CORE = 4, 1e-3


class Split(NamedTuple):
    """The outer share's window, with its first row and column; and the inner share's nodes."""

    window: Array = np.empty((0, 0))
    corner: tuple[int, int] = (0, 0)
    nodes: Array = np.empty((3, 0))  # rows x, y and weight, in samples

    @property
    def box(self) -> Box:
        """The samples that the window lies on."""
        (row, column), (ny, nx) = self.corner, self.window.shape
        return slice(row, row + ny), slice(column, column + nx)


@cache
def _fast_size(size: int) -> int:
    """The least length from this one on that has no prime factor above 5."""
    while pow(30, size.bit_length(), size):
        size += 1
    return size


@lru_cache(maxsize=256)
def _turns(size: int) -> Array:
    """``[j, 2]``: the real and imaginary parts of a transform's roots of unity."""
    return np.exp(-2j * np.pi / size * np.arange(size)).view(float).reshape(size, 2)


def _scrambled(size: int) -> Array:
    """The frequency that `batch_kernels` leaves at each place of a line."""
    if size == 1:
        return np.zeros(1, int)
    radix = next(factor for factor in (4, 2, 3, 5) if size % factor == 0)
    return (np.arange(radix)[:, None] + radix * _scrambled(size // radix)).ravel()


@lru_cache(maxsize=256)
def _axis_transform(size: int, n_samples: int) -> Array:
    """``[scrambled frequency, sample]``, with a shift that takes the last sample of a line to 0."""
    turns = _turns(size).view(complex)[:, 0] / size
    return turns[_scrambled(size)[:, None] * (np.arange(n_samples) + 1) % size]


@cached
def _batch_spectrum(psf: PSF, fft_shape: tuple[int, int], is_single: bool) -> Array:
    along_y, along_x = map(_axis_transform, fft_shape, psf.image.shape)
    spectrum = along_x @ (along_y @ psf.image).T
    return spectrum.astype(np.complex64) if is_single else spectrum


@lru_cache(maxsize=1024)
def _batch_tables(fft_shape: tuple[int, int], is_single: bool) -> list[Array]:
    """The filter's taps, and the `_turns` along y and x."""
    tables = padded_taps(), *map(_turns, fft_shape)
    return [own.astype(np.float32) if is_single else own for own in tables]


class PaddedGrid:
    """The PSF's samples, laid over the image and as far beyond it as the PSF reaches."""

    def __init__(self, shape: tuple[int, int], origin: tuple[float, float], psf: PSF) -> None:
        self.psf = psf
        self.k = k = psf.oversampling
        self.psf_shape = psf_ny, psf_nx = psf.image.shape
        self.shape = ny, nx = (shape[0] - 1) * k + psf_ny, (shape[1] - 1) * k + psf_nx
        require_memory(80 * ny * nx, f"a grid of {nx} x {ny} samples", "use a smaller image")
        self.left = origin[0] - (psf_nx - 1) / (2 * k)
        self.bottom = origin[1] - (psf_ny - 1) / (2 * k)
        self.lattice = self.left, self.bottom, k, ny, nx
        self.fft_shape = _fast_size(ny), _fast_size(nx)
        self.is_small = ny * nx <= _MOST_SPECULATED

    def room(self, is_single: bool) -> Array:
        """For the cells of `batch_kernels`."""
        size = _LANES * (self.fft_shape[0] * (self.fft_shape[1] + 1) + _LANES + 2)
        return np.empty(size, np.float32) if is_single else empty((size,))

    def blur(
        self, room: Array, split: tuple[Array, tuple[int, int], Array], nodes: Array, out: Array
    ) -> None:
        """Write the pixels that the cells in a room, and those of a split's nodes, make."""
        is_single, (n_images, ny, nx) = room.itemsize == 4, out.shape
        taps = _batch_tables(self.fft_shape, is_single)[0]
        batch_kernels.apply_split(room, self.shape, self.fft_shape, *split, nodes, taps)
        if n_images > 1 or ny * self.shape[1] < _FEWEST_FOR_STRIPS:
            return self._blur_cells(room, out)
        # One image fills all the lanes once it is cut into strips.
        pixels = np.empty((_LANES, height := -(-ny // _LANES), nx))
        strips = PaddedGrid((height, nx), (0.0, 0.0), self.psf)
        target = strips.room(is_single), strips.fft_shape
        batch_kernels.cut_strips(room, self.shape, self.fft_shape, height * self.k, *target)
        strips._blur_cells(target[0], pixels)
        out[0] = pixels.reshape(-1, nx)[:ny]

    def _blur_cells(self, room: Array, out: Array) -> None:
        key = self.fft_shape, room.itemsize == 4
        spectrum, (_, *turns) = _batch_spectrum(self.psf, *key), _batch_tables(*key)
        batch_kernels.blur_cells(room, self.shape, spectrum, *turns, self.k, out)

    @property
    def spectrum(self) -> Array:
        return spectrum(self.psf, self.fft_shape)

    def convolve(self, samples: Array, out: Array) -> None:
        """Write the pixels ``out[image, y, x]`` that the PSF makes of these samples."""
        (ny, nx), (fft_ny, fft_nx), k = self.shape, self.fft_shape, self.k
        rows = slice(self.psf_shape[0] - 1, ny, k)
        columns = slice(self.psf_shape[1] - 1, nx, k)
        batch = min(max(_CACHE_BYTES // (16 * fft_ny * fft_nx), 1), len(samples))
        # One axis at a time and in place, so that no padding or unwanted row is transformed.
        padded_rows, pixel_rows = (
            np.zeros((batch, ny, fft_nx)),
            np.empty((batch, out.shape[1], fft_nx)),
        )
        buffer = np.empty((batch, *self.spectrum.shape), complex)
        for first in range(0, len(samples), batch):
            size = min(batch, len(samples) - first)
            padded, spectra, pixels = padded_rows[:size], buffer[:size], pixel_rows[:size]
            padded[..., :nx], spectra[:, ny:] = samples[first : first + size], 0
            np.fft.rfft(padded, out=spectra[:, :ny])
            np.fft.fft(spectra, axis=1, out=spectra)
            spectra *= self.spectrum
            np.fft.ifft(spectra, axis=1, out=spectra)
            np.fft.irfft(spectra[:, rows], fft_nx, out=pixels)
            out[first : first + size] = pixels[..., columns]

    def add_nodes(self, nodes: Array, values: Array, offset: int, samples: Array) -> None:
        """Add weighted ``values[:, offset:]`` at nodes (in samples), low-passed, to the samples."""
        if not nodes.size:
            return
        low, high = nodes[:2].min(axis=1).tolist(), nodes[:2].max(axis=1).tolist()
        corner = [math.floor(value) - 1 for value in low]
        fine_nx, fine_ny = (int(2 * (b - a)) + 3 for a, b in zip(corner, high, strict=True))
        columns, along_x = decimation(corner[0], fine_nx, self.shape[1])
        rows, along_y = decimation(corner[1], fine_ny, self.shape[0])
        batch = max(8 * _CACHE_BYTES // (8 * fine_nx * fine_ny), 8)
        for first in range(0, len(samples), batch):
            part = values[first : first + batch]
            fine = np.zeros((fine_ny, fine_nx, len(part)))
            kernels.spread_nodes(nodes, part, offset, *corner, fine)
            coarse = (along_y @ fine.reshape(fine_ny, -1)).reshape(-1, fine_nx, len(part))
            by_image = np.ascontiguousarray(coarse.transpose(2, 0, 1)).reshape(-1, fine_nx)
            target = samples[first : first + batch, rows, columns]
            target += (by_image @ along_x.T).reshape(target.shape)


def decimation(corner: int, n_fine: int, size: int) -> tuple[slice, Array]:
    """The samples of an axis that half samples from ``corner`` on reach, and the matrix to them."""
    matrix, first = decimation_matrix(n_fine), corner - HALF_WIDTH
    reached = clipped_range(first, first + len(matrix) - 1, size)
    return reached, matrix[max(reached.start - first, 0) :][: reached.stop - reached.start]


class ConvolvedPlan(Plan):
    """Samples on a padded grid, plus polar nodes about a focus if there is one.

    A rough plan may work in single precision.
    """

    def __init__(self, grid: PaddedGrid, focus: Focus | None, is_rough: bool = False) -> None:
        self.grid, self.split, self.is_single = grid, Split(), False
        if focus is not None:
            place = tuple(map(float, focus[:-1]))
            self.split = Split(*kernels.split(place, focus.order, grid.lattice))
            self.is_single = is_rough and focus.order <= _ROUGH_ORDER and focus.core > _ROUGH_CORE
        points = kernels.grid_and_nodes(grid.lattice, self.split.nodes)
        self.x, self.y = points[0], points[1]

    @property
    def batch(self) -> int:
        return _LANES if self.grid.is_small else 1

    def fill(self, values: Array, out: Array) -> None:
        grid = self.grid
        largest = _LARGEST_BATCHED if len(values) > 2 else _ALWAYS_BATCHED
        if grid.shape[0] * grid.shape[1] > largest:
            return self.fill_plainly(values, out)
        values, room = np.ascontiguousarray(values), grid.room(self.is_single)
        for first in range(0, len(values), _LANES):
            batch = slice(first, first + _LANES)
            nodes = batch_kernels.load_cells(values[batch], grid.shape, grid.fft_shape, room)
            grid.blur(room, self.split, nodes, out[batch])

    def fill_plainly(self, values: Array, out: Array) -> None:
        """The same with numpy's transforms, which need less memory."""
        size = math.prod(self.grid.shape)
        samples = values[:, :size].reshape(len(values), *self.grid.shape)
        samples[:, *self.split.box] *= self.split.window
        self.grid.add_nodes(self.split.nodes, values, size, samples)
        self.grid.convolve(samples, out)


def point_source(grid: PaddedGrid, x: float, y: float, out: Array) -> None:
    """Write the image of a point of unit flux; and, if there is room, its slopes by x and y."""
    places, k = ((y - grid.bottom) * grid.k, (x - grid.left) * grid.k), grid.k
    out[...] = 0.0
    box, matrices = [], []
    for place, size, n_pixels in zip(places, grid.psf_shape, out.shape[1:], strict=True):
        reach = HALF_WIDTH + 2
        pixels = clipped_range((place - reach - size) / k, (place + reach) / k, n_pixels)
        if pixels.start == pixels.stop:
            return
        box.append(pixels)
        span = pixels.start, pixels.stop
        matrices.append(kernels.shift_matrices(float(place), k, size, span, padded_taps()))
    (rows, columns), (along_y, along_x) = box, matrices
    moved = along_y[0] @ grid.psf.image
    out[0, rows, columns] = moved @ along_x[0].T
    if len(out) > 1:
        out[1, rows, columns] = moved @ along_x[1].T
        out[2, rows, columns] = along_y[1] @ grid.psf.image @ along_x[0].T
