"""Resampling an image along a flow."""

from functools import cache

import numpy as np

from napari_kreg.image.windows import Window, shape_of, start_of, whole
from napari_kreg.runtime import threads
from napari_kreg.runtime.jit import Array, Indices, compiled_loop, helper
from napari_kreg.runtime.lattice import Lattice, Triple
from napari_kreg.runtime.simd import (
    LANES,
    fma,
    if_less,
    index_scratch,
    larger,
    load,
    load_each,
    peek,
    poke,
    release,
    rounded,
    scratch,
    smaller,
    splat,
    store,
    total,
)

LINEAR, SHARP = 2, 6  # taps along each axis
_BITS = 7
_PHASES = 1 << _BITS  # fractions of a pixel
_MARGIN = SHARP // 2
_BEYOND = 0.3  # pixels past the outermost centres that still count as seen


class Warpable:
    """A (channel, z, y, x) image, laid out for resampling."""

    def __init__(self, image: Array) -> None:
        self.size = image.shape[1:]
        lattice = Lattice(self.size, _MARGIN * (np.array(self.size) > 1))
        self._padded, self._origin = lattice.pad(image, "edge"), lattice.origin
        self.image = lattice.inside(self._padded)

    def along(
        self, flow: Array, node: Triple, taps: int, box: Window | None = None
    ) -> tuple[Array, Array]:
        """The values at `x + flow(x)` for each x in the box, and 1 where that is in the image.

        `flow` is (3, z, y, x), in pixels, at the centres of cells of `node` pixels.
        """
        box = box or whole(self.size)
        depth, height, width = shape_of(box)
        out = np.empty((len(self._padded) + 1, depth, height, width), np.float32)
        geometry = np.array([self.size, node, start_of(box)], np.int64)
        threads.run(
            _warp, depth * height, max(1, 8192 // width),
            self._padded, self._origin, np.ascontiguousarray(flow, np.float32), geometry,
            _weights(taps), taps, out,
        )  # fmt: skip
        return out[:-1], out[-1:]


@cache
def _weights(taps: int) -> Array:
    """For each fraction of a pixel. Lanczos's window keeps white noise nearly white."""
    away = np.arange(taps) - (taps // 2 - 1) - np.linspace(0, 1, _PHASES + 1)[:, None]
    weights = 1 - np.abs(away) if taps == LINEAR else np.sinc(away) * np.sinc(2 * away / taps)
    weights /= weights.sum(axis=1, keepdims=True)
    return np.pad(weights, [(0, 0), (0, LANES - taps)]).astype(np.float32)


@helper
def _between_nodes(pixel: int, node: int, count: int) -> tuple[int, int, float]:
    place = (pixel + 0.5) / node - 0.5
    left = max(min(int(place), count - 2), 0)
    return left, min(left + 1, count - 1), place - left


@compiled_loop
def _warp(
    start: int,
    stop: int,
    padded: Array,
    origin: int,
    flow: Array,
    geometry: Indices,
    weights: Array,
    taps: int,
    out: Array,
) -> None:
    channels, deep, high, line = padded.shape
    _, depth, height, width = out.shape
    _, nz, ny, nx = flow.shape
    shifts, lefts, shares = scratch(nx), index_scratch(width + LANES), scratch(width)
    columns, seen, room = scratch(width), scratch(width), width + LANES
    places = scratch(3 * room)  # along each axis, in steps of one phase
    for column in range(width):
        left, _, share = _between_nodes(column + geometry[2, 2], geometry[1, 2], nx)
        poke(lefts, column, left)
        poke(shares, column, share)
        poke(columns, column, column + geometry[2, 2])
    before, zero, one = taps // 2 - 1, splat(0.0), splat(1.0)
    taps_z, before_z = (taps, before) if geometry[0, 0] > 1 else (1, 0)
    taps_y, before_y = (taps, before) if geometry[0, 1] > 1 else (1, 0)
    before_x = before if geometry[0, 2] > 1 else 0
    first = origin - (before_z * high + before_y) * line - before_x
    for row in range(start, stop):
        z, y = row // height + geometry[2, 0], row % height + geometry[2, 1]
        z0, z1, fz = _between_nodes(z, geometry[1, 0], nz)
        y0, y1, fy = _between_nodes(y, geometry[1, 1], ny)
        for axis in range(3):
            for i in range(nx):
                near = flow[axis, z0, y0, i] * (1 - fy) + flow[axis, z0, y1, i] * fy
                far = flow[axis, z1, y0, i] * (1 - fy) + flow[axis, z1, y1, i] * fy
                poke(shifts, i, near + fz * (far - near))
            last, own = splat(geometry[0, axis] - 1), splat(y if axis else z)
            for x in range(0, width, LANES):
                low, top = load_each(shifts, 0, lefts, x), load_each(shifts, int(nx > 1), lefts, x)
                here = load(columns, x) if axis == 2 else own
                place = fma(load(shares, x), top - low, low) + here
                clipped = smaller(larger(place, zero), last)
                store(places, axis * room + x, rounded(clipped * splat(_PHASES)))
                beyond = larger(place - clipped, clipped - place)
                so_far = load(seen, x) if axis else one
                store(seen, x, if_less(splat(_BEYOND), beyond, zero, so_far))
        for x in range(width):
            pz, py = np.int64(peek(places, x)), np.int64(peek(places, room + x))
            px = np.int64(peek(places, 2 * room + x))
            corner = first + ((pz >> _BITS) * high + (py >> _BITS)) * line + (px >> _BITS)
            wz = (pz & _PHASES - 1) * LANES + before - before_z
            wy = (py & _PHASES - 1) * LANES + before - before_y
            across = load(weights, (px & _PHASES - 1) * LANES + before - before_x)
            for channel in range(channels):
                summed = zero
                for k in range(taps_z):
                    plane, at = zero, corner + (channel * deep + k) * high * line
                    for j in range(taps_y):
                        weight = splat(peek(weights, wy + j))
                        plane = fma(load(padded, at + j * line), weight, plane)
                    summed = fma(plane, splat(peek(weights, wz + k)), summed)
                poke(out, (channel * depth * height + row) * width + x, total(summed * across))
            poke(out, (channels * depth * height + row) * width + x, peek(seen, x))
    release((shifts, lefts, shares, columns, seen, places))
