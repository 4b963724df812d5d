"""What `PaddedGrid` does to images, compiled for eight of them at once.

A *cell* holds one sample of each image, so every step is the same arithmetic on whole `Lanes`. The
PSF is real, so a cell may be transformed as four complex numbers. A convolution does not care in
which order the frequencies lie, so they are left as the butterflies scramble them. That makes it
several times as fast as a library's transforms of single images.

The work is done in the precision of the tables, and ``taps[0]`` is its zero. Places and strides
are counted in floats.
"""

import math

import numpy as np

from .._jit import helper, kernel, subroutine
from .._lanes import WIDTH, Lanes, filled, load, load_rows, store, store_rows, times_i, transposed
from .._types import Array

# The cells of a butterfly: the first one's place, the gap between them, and the step in `turns`.
Legs = tuple[int, int, int]

_LINES = 4  # transformed together, within the first-level cache
_SIN_60 = math.sqrt(0.75)
_COS_72, _SIN_72 = math.cos(0.4 * math.pi), math.sin(0.4 * math.pi)
_COS_144, _SIN_144 = math.cos(0.8 * math.pi), math.sin(0.8 * math.pi)


@helper
def _turned(value: Lanes, cosine: float, sine: float) -> Lanes:
    return value * cosine + times_i(value) * sine


@helper
def _get(cells: Array, legs: Legs, turns: Array, leg: int, is_turned: bool) -> Lanes:
    value, angle = load(cells, legs[0] + leg * legs[1]), np.uint64(leg * legs[2])
    return _turned(value, turns[angle, 0], turns[angle, 1]) if is_turned else value


@helper
def _put(cells: Array, legs: Legs, turns: Array, leg: int, is_turned: bool, value: Lanes) -> None:
    angle = np.uint64(leg * legs[2])
    value = _turned(value, turns[angle, 0], turns[angle, 1]) if is_turned else value
    store(cells, legs[0] + leg * legs[1], value)


@helper
def _butterfly(cells: Array, legs: Legs, turns: Array, radix: int, pre: bool, post: bool) -> None:
    """The Fourier transform of 2 to 5 cells, which may be turned before it or after."""
    one, two, three, four = np.intp(1), np.intp(2), np.intp(3), np.intp(4)  # or each is a new type
    a, b = load(cells, legs[0]), _get(cells, legs, turns, one, pre)
    if radix == 4:
        c, d = _get(cells, legs, turns, two, pre), _get(cells, legs, turns, three, pre)
        even, odd, middle, turned = a + c, b + d, a - c, times_i(d - b)
        store(cells, legs[0], even + odd)
        _put(cells, legs, turns, two, post, even - odd)
        _put(cells, legs, turns, one, post, middle + turned)
        _put(cells, legs, turns, three, post, middle - turned)
    elif radix == 3:
        c = _get(cells, legs, turns, two, pre)
        middle, turned = a - (b + c) * 0.5, times_i(c - b) * _SIN_60
        store(cells, legs[0], a + (b + c))
        _put(cells, legs, turns, one, post, middle + turned)
        _put(cells, legs, turns, two, post, middle - turned)
    elif radix == 5:
        e = _get(cells, legs, turns, four, pre)
        near, near_odd = b + e, times_i(e - b)
        c, d = _get(cells, legs, turns, two, pre), _get(cells, legs, turns, three, pre)
        far, far_odd = c + d, times_i(d - c)
        store(cells, legs[0], a + near + far)
        middle = a + near * _COS_72 + far * _COS_144
        turned = near_odd * _SIN_72 + far_odd * _SIN_144
        _put(cells, legs, turns, one, post, middle + turned)
        _put(cells, legs, turns, four, post, middle - turned)
        middle = a + near * _COS_144 + far * _COS_72
        turned = near_odd * _SIN_144 - far_odd * _SIN_72
        _put(cells, legs, turns, two, post, middle + turned)
        _put(cells, legs, turns, three, post, middle - turned)
    else:
        store(cells, legs[0], a + b)
        _put(cells, legs, turns, one, post, a - b)


@helper
def _stage(
    cells: Array,
    lines: tuple[int, int, int],
    stride: int,
    turns: Array,
    size: int,
    radix: int,
    is_scrambled: bool,
) -> None:
    part, n_runs = size // radix, len(turns) // size
    gap, yes, no, line = part * stride, np.bool_(True), np.bool_(False), lines[0]
    while line < lines[1]:  # a range with a step would cost a division
        for run in range(n_runs):
            start = line + run * size * stride
            _butterfly(cells, (start, gap, np.intp(0)), turns, radix, no, no)
            for j in range(1, part):
                legs = start + j * stride, gap, j * n_runs
                if is_scrambled:
                    _butterfly(cells, legs, turns, radix, yes, no)
                else:
                    _butterfly(cells, legs, turns, radix, no, yes)
        line += lines[2]


@subroutine
def _transform(
    cells: Array, lines: tuple[int, int, int], stride: int, turns: Array, is_scrambled: bool
) -> None:
    """Fourier transform, in place, the lines that start at ``range(*lines)``.

    Cells in order come out scrambled, and scrambled ones come out in order.
    """
    n, done = len(turns), 1
    while done < n:
        left = n // done
        if is_scrambled:  # the same stages, from the last to the first
            twos = left & -left
            is_odd_power = twos & 0xAAAAAAAA != 0
            radix = 5 if left % 5 == 0 else 3 if left % 3 == 0 else 2 if is_odd_power else 4
        else:
            radix = 4 if left % 4 == 0 else 2 if left % 2 == 0 else 3 if left % 3 == 0 else 5
        done *= radix
        size = done if is_scrambled else left
        # With the radix a constant, each stage is compiled to straight code.
        if radix == 4:
            _stage(cells, lines, stride, turns, size, np.intp(4), is_scrambled)
        elif radix == 3:
            _stage(cells, lines, stride, turns, size, np.intp(3), is_scrambled)
        elif radix == 5:
            _stage(cells, lines, stride, turns, size, np.intp(5), is_scrambled)
        else:
            _stage(cells, lines, stride, turns, size, np.intp(2), is_scrambled)


@subroutine
def _convolve(
    cells: Array,
    n_filled: int,
    wanted: tuple[int, int],
    spectrum: Array,
    turns_y: Array,
    turns_x: Array,
) -> None:
    """Convolve ``cells[y, x]``, of which so many rows are filled and a range is wanted.

    Both transforms are forward ones, so the result is mirrored.
    """
    pitch, nx, ny = cells.shape[1] * WIDTH, len(turns_x), len(turns_y)
    for y in range(0, n_filled, _LINES):
        lines = y * pitch, min(y + _LINES, n_filled) * pitch, pitch
        _transform(cells, lines, np.intp(WIDTH), turns_x, np.bool_(False))
    for first in range(0, nx, _LINES):
        last = min(first + _LINES, nx)
        lines = first * WIDTH, last * WIDTH, np.intp(WIDTH)
        _transform(cells, lines, pitch, turns_y, np.bool_(False))
        for x in range(first, last):
            for y in range(ny):
                at, factor = y * pitch + x * WIDTH, spectrum[np.uint64(x), np.uint64(y)]
                store(cells, at, _turned(load(cells, at), factor.real, factor.imag))
        _transform(cells, lines, pitch, turns_y, np.bool_(True))
    for y in range(wanted[0], wanted[1], _LINES):
        lines = y * pitch, min(y + _LINES, wanted[1]) * pitch, pitch
        _transform(cells, lines, np.intp(WIDTH), turns_x, np.bool_(True))


@helper
def _spline_weights(fraction: float) -> tuple[float, float, float, float]:
    rest = 1 - fraction
    return (
        rest * rest * rest * (1 / 6),
        2 / 3 - fraction * fraction * (1 - 0.5 * fraction),
        2 / 3 - rest * rest * (1 - 0.5 * rest),
        fraction * fraction * fraction * (1 / 6),
    )


@subroutine
def _decimate(
    source: Array,
    of_source: tuple[int, int, int],
    target: Array,
    of_target: tuple[int, int, int],
    n_lines: int,
    half_samples: tuple[int, int],
    samples: tuple[int, int],
    taps: Array,
) -> None:
    """Add lines of B-spline sums on a range of half samples, low-passed, to a range of samples.

    The triples are an array's first place, its stride from line to line, and that along one.
    ``taps`` are at even and odd lags alike, and are padded with zeros on either side.
    """
    middle, (low, high), step = taps.size // 2, half_samples, of_target[2]
    reach = middle - 6
    for line in range(n_lines):
        for first in range(samples[0], samples[1], 4):  # four sums share each load
            a = b = c = d = filled(taps[0])
            for i in range(max(2 * first - reach, low), min(2 * first + 7 + reach, high)):
                value = load(source, of_source[0] + line * of_source[1] + (i - low) * of_source[2])
                lag = middle + 2 * first - i
                a += value * taps[np.uint64(lag)]
                b += value * taps[np.uint64(lag + 2)]
                c += value * taps[np.uint64(lag + 4)]
                d += value * taps[np.uint64(lag + 6)]
            at = of_target[0] + line * of_target[1] + (first - samples[0]) * step
            store(target, at, load(target, at) + a)
            if first + 1 < samples[1]:
                store(target, at + step, load(target, at + step) + b)
            if first + 2 < samples[1]:
                store(target, at + 2 * step, load(target, at + 2 * step) + c)
            if first + 3 < samples[1]:
                store(target, at + 3 * step, load(target, at + 3 * step) + d)


@subroutine
def _add_nodes(
    nodes: Array, node_cells: Array, shape: tuple[int, int], taps: Array, cells: Array
) -> None:
    """As `PaddedGrid.add_nodes`, given a cell for each node."""
    left = right = nodes[0, 0]
    bottom = top = nodes[1, 0]
    for node in range(nodes.shape[1]):
        left, right = min(left, nodes[0, node]), max(right, nodes[0, node])
        bottom, top = min(bottom, nodes[1, node]), max(top, nodes[1, node])
    along_x = math.floor(2 * left) - 1, math.floor(2 * right) + 3
    along_y = math.floor(2 * bottom) - 1, math.floor(2 * top) + 3
    reach = taps.size // 2 - 6
    columns = max((along_x[0] - reach + 1) // 2, 0), min((along_x[1] + reach + 1) // 2, shape[1])
    rows = max((along_y[0] - reach + 1) // 2, 0), min((along_y[1] + reach + 1) // 2, shape[0])
    n_lines, n_columns = along_y[1] - along_y[0], max(columns[1] - columns[0], 0)
    pitch = (along_x[1] - along_x[0]) * WIDTH

    # Half samples, and lines made of them.
    work = np.empty(n_lines * (pitch + n_columns * WIDTH), taps.dtype)
    for at in range(0, work.size, WIDTH):
        store(work, at, filled(taps[0]))
    for node in range(nodes.shape[1]):
        x, y = 2 * nodes[0, node], 2 * nodes[1, node]
        value = load(node_cells, node * WIDTH) * nodes[2, node]
        i, j = math.floor(x), math.floor(y)
        weights = _spline_weights(x - i)
        start = (j - 1 - along_y[0]) * pitch + (i - 1 - along_x[0]) * WIDTH
        for of_row in _spline_weights(y - j):
            at = start
            for of_column in weights:
                store(work, at, load(work, at) + value * (of_row * of_column))
                at += WIDTH
            start += pitch

    cell, lines, line = np.intp(WIDTH), n_lines * pitch, n_columns * WIDTH
    of_fine, of_lines = (np.intp(0), pitch, cell), (lines, line, cell)
    _decimate(work, of_fine, work, of_lines, n_lines, along_x, columns, taps)
    pitch = cells.shape[1] * WIDTH
    of_cells = rows[0] * pitch + columns[0] * WIDTH, cell, pitch
    _decimate(work, (lines, cell, line), cells.ravel(), of_cells, n_columns, along_y, rows, taps)


@helper
def cells_in(room: Array, fft_shape: tuple[int, int]) -> Array:
    """``[y, x, image]``, in a `PaddedGrid.room`. At least eight spare cells follow them."""
    # An odd pitch, or a column's cells would all compete for the same few lines of the cache.
    ny, nx = fft_shape[0], fft_shape[1] | 1
    skip = (64 - np.intp(room.ctypes.data) % 64) // room.itemsize  # to the start of such a line
    return room[skip : skip + ny * nx * WIDTH].reshape(ny, nx, WIDTH)


@subroutine
def _to_cells(values: Array, first: int, count: int, cells: Array, place: int) -> None:
    """Write so many samples of up to eight images, from the first on, as cells from a place on."""
    whole = count - count % WIDTH
    for x in range(0, whole, WIDTH):
        square = transposed(load_rows(values, first + x, values.shape[1], len(values)))
        store_rows(cells, place + x * WIDTH, WIDTH, WIDTH, square)
    for x in range(whole, count):
        for lane in range(WIDTH):
            cells[place + x * WIDTH + lane] = values[min(lane, len(values) - 1), first + x]


@kernel
def load_cells(
    values: Array, shape: tuple[int, int], fft_shape: tuple[int, int], room: Array
) -> Array:
    """Put the samples of up to eight images into cells; and return the cells of the nodes."""
    (ny, nx), cells = shape, cells_in(room, fft_shape)
    flat, node_cells = cells.ravel(), np.empty((values.shape[1] - ny * nx, WIDTH), room.dtype)
    for y in range(ny):
        _to_cells(values, y * nx, nx, flat, y * cells.shape[1] * WIDTH)
    _to_cells(values, ny * nx, len(node_cells), node_cells.ravel(), np.intp(0))
    return node_cells


@kernel
def apply_split(
    room: Array,
    shape: tuple[int, int],
    fft_shape: tuple[int, int],
    window: Array,
    corner: tuple[int, int],
    nodes: Array,
    node_cells: Array,
    taps: Array,
) -> None:
    """Leave the outer share of the samples, and add the inner one. See `Split`."""
    cells = cells_in(room, fft_shape)
    pitch = cells.shape[1] * WIDTH
    for y in range(window.shape[0]):
        for x in range(window.shape[1]):
            at = (corner[0] + y) * pitch + (corner[1] + x) * WIDTH
            store(cells, at, load(cells, at) * window[y, x])
    if nodes.size:
        _add_nodes(nodes, node_cells, shape, taps, cells)


@kernel
def cut_strips(
    room: Array,
    shape: tuple[int, int],
    fft_shape: tuple[int, int],
    step: int,
    new_room: Array,
    new_fft_shape: tuple[int, int],
) -> None:
    """Fill a new room with eight overlapping strips of the first image, so many rows apart."""
    cells, strips = cells_in(room, fft_shape), cells_in(new_room, new_fft_shape)
    for y in range(len(strips)):
        for lane in range(WIDTH):
            row = min(lane * step + y, shape[0] - 1)  # what lies beyond reaches no pixel
            for x in range(shape[1]):
                value = cells[np.uint64(row), np.uint64(x), 0]
                strips[np.uint64(y), np.uint64(x), np.uint64(lane)] = value


@kernel
def blur_cells(
    room: Array,
    shape: tuple[int, int],
    spectrum: Array,
    turns_y: Array,
    turns_x: Array,
    k: int,
    out: Array,
) -> None:
    """As `PaddedGrid.convolve`. ``spectrum[x, y]`` is scrambled, and moves the last cell to 0."""
    (ny, nx), (_, out_ny, out_nx) = shape, out.shape
    cells = cells_in(room, (len(turns_y), len(turns_x)))
    flat, pitch = cells.ravel(), cells.shape[1] * WIDTH
    for y in range(len(cells)):
        for at in range(y * pitch + (nx * WIDTH if y < ny else 0), (y + 1) * pitch, WIDTH):
            store(cells, at, filled(turns_y[0, 1]))  # the sine of 0
    # Where the first pixel ends up.
    top, right = len(turns_y) - ny + (out_ny - 1) * k, len(turns_x) - nx + (out_nx - 1) * k
    _convolve(cells, ny, (top - (out_ny - 1) * k, top + 1), spectrum, turns_y, turns_x)
    for y in range(out_ny):
        last = (top - y * k) * pitch + right * WIDTH
        for start in range(0, out_nx if out_nx >= WIDTH else 0, WIDTH):
            x = min(start, out_nx - WIDTH)  # the last ones step back over some that are done
            square = transposed(load_rows(flat, last - x * k * WIDTH, -k * WIDTH, WIDTH))
            store_rows(out, y * out_nx + x, out_ny * out_nx, len(out), square)
        for x in range(out_nx if out_nx < WIDTH else 0):
            for image in range(len(out)):
                out[image, y, x] = flat[last + image - x * k * WIDTH]
