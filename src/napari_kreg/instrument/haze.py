"""The out-of-focus light in a stack, and taking it out of a tile.

With `psf = share · core + tail`, the stack is `y = share · core ∗ x + tail ∗ x`. The last term is
the haze. It is known well enough from the coarse stack, and what is left is an ordinary blur.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from napari_kreg.instrument import Instrument, coarse
from napari_kreg.instrument.operators import Blur, Problem
from napari_kreg.instrument.optics import Cone
from napari_kreg.instrument.plane import Units
from napari_kreg.runtime.jit import Array
from napari_kreg.runtime.lattice import Triple, triple


@dataclass(frozen=True, eq=False)
class Haze:
    """Of one channel, in the user's units. Arrays are in bins, and begin `margin` early."""

    cone: Cone
    margin: Triple
    floor: float  # darkness and the even background, from which light is counted
    haze: Array
    in_focus: Array  # the sources, times `shares`
    shares: Array  # of a point's light that is in the core, for each plane

    @classmethod
    def of(cls, bins: coarse.Bins, dark: float, cone: Cone, iterations: int) -> "Haze":
        found, size = coarse.deconvolve(bins, cone, iterations), bins.light.shape
        shape, frame = found.sources.shape, tuple(map(slice, size))
        cores = cone.cores()
        near = coarse.blur_on(triple(shape), size[0], cores, cone)
        haze = found.expected - found.even - near(found.sources[None])[0]
        # A broad misfit is the cone's error. Left to the core, it would be greatly amplified.
        misfit = bins.known * (bins.light - found.expected[frame])
        haze[frame] += ndimage.gaussian_filter(misfit, 1.0)
        # A tile's canvas goes as far beyond the stack as the core reaches, and a little further.
        margin = triple(np.array(cone.fade.shape) // 2 // (1, cone.bin, cone.bin) + (1, 4, 4))
        places = [np.arange(-m, n + m) for n, m in zip(size, margin, strict=True)]
        kept = np.ix_(*(place % n for place, n in zip(places, shape, strict=True)))
        shares = np.interp(places[0], cone.knots, [core.sum() for core in cores])
        shares = shares.astype(np.float32)[:, None, None]
        in_focus = shares * found.sources[kept]
        return cls(cone, margin, dark + found.even, haze[kept], in_focus, shares)

    def on_pixels(self, values: Array, origin: Triple, size: tuple[int, ...]) -> Array:
        """One of the arrays on a tile's canvas, by Catmull and Rom's cubic."""
        values = values.take(origin[0] + self.margin[0] + np.arange(size[0]), axis=0, mode="clip")
        if values.shape[1:] == (1, 1):
            return values
        for axis in (2, 1):
            centres = origin[axis] + np.arange(size[axis]) + 0.5
            places = centres / self.cone.bin - 0.5 + self.margin[axis]
            below = np.floor(places).astype(int)
            t = (places - below).astype(np.float32).reshape(-1, *(1,) * (2 - axis))
            u = 1 - t
            inner = u + t * u * (1 - 1.5 * t), t + t * u * (1 - 1.5 * u)
            taps = -t * u * u / 2, *inner, -t * t * u / 2
            total = np.zeros(1, np.float32)
            for step, tap in enumerate(taps, -1):
                part = values.take(below + step, axis=axis, mode="clip")
                part *= tap
                total = np.add(part, total, out=part)
            values = total
        return values


@dataclass(frozen=True)
class Hazes:
    """Of one stack: none at all, or an entry for each channel."""

    channels: tuple[Haze | None, ...] = ()

    def fitted(self, instrument: Instrument) -> Instrument:
        """With the cores of the cones that were measured."""
        if not any(self.channels):
            return instrument
        each = zip(instrument.psfs, self.channels, strict=True)
        psfs = tuple(psf if one is None else psf.with_core_of(one.cone) for psf, one in each)
        return replace(instrument, psfs=psfs)

    def taken_from(
        self, problem: Problem, units: Units, nonnegative: bool | None
    ) -> tuple[Problem, Callable[[Array], Array]]:
        """The problem of the core alone, and what gives its solution all of the light.

        The problem's data are written over.
        """
        if not any(self.channels):
            return problem, lambda image: image
        origin, size = problem.origin, problem.data.shape[1:]
        hazes, starts = np.zeros_like(problem.data), problem.data.copy()
        floors = np.zeros((len(hazes), 1, 1, 1), np.float32)
        gains = np.ones((len(hazes), size[0], 1, 1), np.float32)
        for channel, one in enumerate(self.channels):
            if one is not None:
                scale = float(units.scale.flat[channel])
                floors[channel] = (one.floor - units.centre.flat[channel]) / scale
                hazes[channel] = one.on_pixels(one.haze / scale, origin, size)
                starts[channel] = one.on_pixels(one.in_focus / scale, origin, size).clip(0)
                starts[channel] += floors[channel]
                gains[channel] = 1 / one.on_pixels(one.shares, origin, size)
        np.subtract(problem.data, hazes, out=problem.data, where=problem.weights > 0)
        hazy = np.reshape([one is not None for one in self.channels], floors.shape)

        def raised(limit: Array | None) -> np.ndarray:
            least = np.where(hazy, floors, np.float32(-np.inf))
            return least if limit is None else np.maximum(limit, least)

        assert isinstance(problem.operator, Blur)
        bound = None if nonnegative is False else raised(problem.bound)
        operator = problem.operator.in_haze(hazes, starts)
        core = replace(problem, operator=operator, bound=bound, dark=raised(problem.dark))
        return core, lambda image: floors + gains * (image - floors)
