"""Resampling an image along a flow."""

from functools import cache

import numpy as np

from napari_kreg.runtime import threads
from napari_kreg.runtime.jit import Array, Indices, compiled, helper
from napari_kreg.runtime.lattice import Lattice, Triple
from napari_kreg.runtime.simd import LANES, fma, load, peek, poke, release, scratch, splat, total

LINEAR, SHARP = 2, 6  # taps along each axis
_PHASES = 128
_MARGIN = SHARP // 2
_BEYOND = 0.3  # pixels past the outermost centres that still count as seen


class Warpable:
    """A (channel, z, y, x) image, laid out for resampling."""

    def __init__(self, image: Array) -> None:
        self.size = image.shape[1:]
        self._lattice = Lattice(self.size, _MARGIN * (np.array(self.size) > 1))
        each = zip(self.size, self._lattice.margin, self._lattice.padded_shape, strict=True)
        widths = [(0, 0), *((margin, full - n - margin) for n, margin, full in each)]
        self._padded = np.ascontiguousarray(np.pad(image, widths, "edge"), np.float32)

    @property
    def image(self) -> Array:
        return self._lattice.inside(self._padded)

    def along(
        self, flow: Array, node: Triple, taps: int, box: tuple[slice, ...] | None = None
    ) -> tuple[Array, Array]:
        """The values at `x + flow(x)` for each x in the box, and 1 where that is in the image.

        `flow` is (3, z, y, x), in pixels, at the centres of cells of `node` pixels.
        """
        box = box or tuple(slice(0, n) for n in self.size)
        depth, height, width = (part.stop - part.start for part in box)
        out = np.empty((len(self._padded) + 1, depth, height, width), np.float32)
        geometry = np.array([self.size, node, [part.start for part in box]], np.int64)
        threads.run(
            _warp, depth * height, max(1, 8192 // width),
            self._padded, self._lattice.origin, np.ascontiguousarray(flow, np.float32), geometry,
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


@helper
def _split(place: float, length: int) -> tuple[int, int, bool]:
    """The pixel before a place, the row of its weights, and whether it is in the image."""
    clipped = min(max(place, 0.0), length - 1.0)
    pixel = int(clipped)
    return pixel, int((clipped - pixel) * _PHASES + 0.5) * LANES, abs(place - clipped) <= _BEYOND


@compiled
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
    size_z, size_y, size_x = geometry[0, 0], geometry[0, 1], geometry[0, 2]
    shifts = scratch(3 * nx)
    before = taps // 2 - 1
    taps_z, before_z = (taps, before) if size_z > 1 else (1, 0)
    taps_y, before_y = (taps, before) if size_y > 1 else (1, 0)
    before_x = before if size_x > 1 else 0
    for row in range(start, stop):
        z, y = row // height + geometry[2, 0], row % height + geometry[2, 1]
        z0, z1, fz = _between_nodes(z, geometry[1, 0], nz)
        y0, y1, fy = _between_nodes(y, geometry[1, 1], ny)
        for axis in range(3):
            for i in range(nx):
                near = flow[axis, z0, y0, i] * (1 - fy) + flow[axis, z0, y1, i] * fy
                far = flow[axis, z1, y0, i] * (1 - fy) + flow[axis, z1, y1, i] * fy
                poke(shifts, 3 * i + axis, near + fz * (far - near))
        for column in range(width):
            x = column + geometry[2, 2]
            x0, x1, fx = _between_nodes(x, geometry[1, 2], nx)
            x0, x1, gx = 3 * x0, 3 * x1, 1 - fx
            pz, wz, in_z = _split(z + peek(shifts, x0) * gx + peek(shifts, x1) * fx, size_z)
            py, wy, in_y = _split(y + peek(shifts, x0 + 1) * gx + peek(shifts, x1 + 1) * fx, size_y)
            px, wx, in_x = _split(x + peek(shifts, x0 + 2) * gx + peek(shifts, x1 + 2) * fx, size_x)
            corner = origin + ((pz - before_z) * high + py - before_y) * line + px - before_x
            across = load(weights, wx + before - before_x)
            for channel in range(channels):
                summed = splat(0.0)
                for k in range(taps_z):
                    of_plane = peek(weights, wz + k + before - before_z)
                    at = corner + (channel * deep + k) * high * line
                    for j in range(taps_y):
                        weight = of_plane * peek(weights, wy + j + before - before_y)
                        summed = fma(load(padded, at + j * line), splat(weight), summed)
                poke(out, (channel * depth * height + row) * width + column, total(summed * across))
            poke(
                out, (channels * depth * height + row) * width + column, 1.0 * (in_z & in_y & in_x)
            )
    release((shifts,))
