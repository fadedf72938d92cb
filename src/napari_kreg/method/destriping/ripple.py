"""Electrical ripple: a tone that the scan turns into bars.

A specimen can be periodic too. Ripple is a lone wave, as strong in the dark as in the light and
in every part of the frame, and it brings no photon noise with it.
"""

from collections.abc import Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_kreg.image.windows import Window, start_of, tiles, window_at
from napari_kreg.method.destriping.patterns import Look, Ripple, wave_factors
from napari_kreg.method.destriping.scale import Scaled, finest, local_mean
from napari_kreg.method.destriping.spectrum import Peak, Spectrum
from napari_kreg.runtime import progress

_CELL, _TILE = 16, 256
_MOST_TONES, _MOST_HARMONICS = 4, 8
_UNSTEADY = 0.3  # how far the wave in a part of the frame may differ, as a share
_ECHO = 0.2  # of the strongest peak's power
_PARTNER = 0.03  # of a peak's power, for another to make a lattice with it
_VISIBLE = 0.12  # an amplitude, over the noise
_LEAST_POWER = 0.1  # of the typical noise's
_OVERTONE = 0.06  # a weaker harmonic says nothing of the wave's shape


class Wave(NamedTuple):
    """`amplitude` is complex, in units of the noise, and has its phase at the first pixel."""

    frequency: np.ndarray
    amplitude: complex
    is_steady: bool
    is_light: bool  # whether the noise rises and falls with it


def lone_tones(spectrum: Spectrum) -> tuple[list[list[tuple[int, Peak]]], bool]:
    """The peaks of each wave by their harmonic's number, and whether others form a lattice."""
    peaks = spectrum.peaks
    families: list[list[tuple[int, Peak]]] = []
    numbers = np.r_[2 : _MOST_HARMONICS + 1, -2 : -_MOST_HARMONICS - 1 : -1]
    for peak in sorted(peaks, key=lambda peak: np.hypot(*peak.frequency)):
        for family in families:
            fits = spectrum.are_alike(np.outer(numbers, family[0][1].frequency), peak.frequency)
            if fits.any():
                family.append((abs(int(numbers[fits.argmax()])), peak))
                break
        else:
            families.append([(1, peak)])
    everything = np.array([sign * peak.frequency for peak in peaks for sign in (1, -1)])
    woven, is_lattice = set(), False
    for (i, first), (j, second) in combinations(enumerate(f[0][1].frequency for f in families), 2):
        lengths = np.hypot(*first), np.hypot(*second)
        mixed = spectrum.are_alike(np.array([[first + second], [first - second]]), everything)
        is_square = abs(first @ second) < 0.04 * lengths[0] * lengths[1]
        is_regular = is_square or abs(np.log(lengths[0] / lengths[1])) < 0.08
        weaker, stronger = sorted(families[n][0][1].power for n in (i, j))
        if (is_regular and weaker > _PARTNER * stronger) or mixed.any():
            woven |= {i, j}
            is_lattice |= abs(first @ second) < 0.99 * lengths[0] * lengths[1]
    # Faint peaks beside a strong one are its echoes, or wait until it is gone.
    free = (family for number, family in enumerate(families) if number not in woven)
    lone = [one for one in free if one[0][1].is_sure and one[0][1].power > _ECHO * peaks[0].power]
    return sorted(lone, key=lambda family: -family[0][1].power)[:_MOST_TONES], is_lattice


def find_ripple(
    plane: Scaled, middle: Window, family: list[tuple[int, Peak]], corner: Sequence[int]
) -> list[Ripple]:
    """A wave and its harmonics, or nothing if it may be real.

    The peaks are those of the plane's `middle`. The plane begins at `corner` of its frame.
    """
    peak = family[0][1]
    centre = plane.part(*middle)
    if np.all(np.abs((2 * peak.frequency + 0.5) % 1 - 0.5) * centre.shape < 2):
        return []  # every second line: stripes, or a colour mosaic
    for part in [centre, plane][: 1 + (centre.shape != plane.shape)]:
        wave = _measure(part, peak.frequency, peak.contrast)
        if wave.is_light or not wave.is_steady or abs(wave.amplitude) < _VISIBLE:
            return []
    waves = [wave]
    for number, other in family[1:]:
        waves.append(_measure(plane, number * wave.frequency, other.contrast))
        share = waves[-1].amplitude / wave.amplitude**number * abs(wave.amplitude) ** (number - 1)
        # Real bars and fibres look the same from either side.
        is_symmetric = abs(share.imag) < 0.4 * abs(share) > 0.4 * _OVERTONE
        if is_symmetric or abs(share) > 0.7:
            return []
    return [_ripple(one, plane.unit, corner) for one in waves if one.is_steady]


def is_the_picture(plane: Scaled, ripples: Sequence[Ripple]) -> bool:
    """Whether strong waves are all that there is to see, as in an image of a grating."""
    power = sum(ripple.look.size**2 for ripple in ripples) / plane.unit**2
    values = plane.sheets[0].read(*plane.sheets[0].middle(_TILE))
    return bool(power > 8 and np.nanvar(values) < 1.1 * power + 2)


def _ripple(wave: Wave, unit: float, corner: Sequence[int]) -> Ripple:
    amplitude = unit * wave.amplitude * np.exp(-2j * np.pi * wave.frequency @ corner)
    period = 1 / np.hypot(*((wave.frequency + 0.5) % 1 - 0.5))
    look = Look("ripple", None, 0.0, float(abs(amplitude) / 2**0.5), period=float(period))
    down, across = wave.frequency.tolist()
    return Ripple(look, (down, across), amplitude)


def _measure(plane: Scaled, frequency: np.ndarray, contrast: float) -> Wave:
    """By weighted least squares, from a frequency that is right to a fraction of a bin."""
    waves, weights, light, flicker, count = _cells(plane, frequency)
    places = [(np.arange(n) + 0.5) * _CELL - 0.5 for n in waves.shape[1:]]
    shift, total = np.zeros(2), waves.sum(axis=0)
    for zoom in range(4):
        trials = [np.linspace(-1, 1, 17) / n / 6**zoom for n in np.minimum(plane.shape, 2048)]
        down, across = (
            np.exp(-2j * np.pi * np.outer(at + trial, place))
            for at, trial, place in zip(shift, trials, places, strict=True)
        )
        row, column = np.unravel_index(np.abs(down @ total @ across.T).argmax(), (17, 17))
        shift += trials[0][row], trials[1][column]
    turn = np.outer(down[row], across[column])
    waves = waves * turn
    amplitude = complex(waves.sum() / (weights.sum() + 1e-30))

    sheet, y, x = np.indices(waves.shape)
    levels = np.quantile(light[count > 0], [0.33, 0.67, 0.9]) if count.any() else [0]
    is_steady = bool(amplitude)
    ninths = 3 * (3 * y // y.shape[1]) + 3 * x // x.shape[2]
    for groups in (sheet, ninths, np.digitize(light, levels)):
        for group in range(groups.max() + 1):
            if is_steady and (weight := weights[groups == group].sum()):
                doubt = np.sqrt(weights.sum() / weight / contrast)
                misfit = abs(waves[groups == group].sum() / weight / amplitude - 1)
                is_steady = misfit < _UNSTEADY + 2 * doubt
    in_phase = (np.sum(flicker * turn) * np.conj(amplitude)).real / (abs(amplitude) + 1e-30)
    return Wave(frequency + shift, amplitude, is_steady, in_phase > 5 * np.sqrt(count.sum()))


def _cells(plane: Scaled, frequency: np.ndarray) -> list[np.ndarray]:
    """Sums for each (sheet, cell): of the demodulated image, its weights, the brightness, the
    demodulated power of the noise, and the pixels."""
    width = float(np.clip(0.25 / np.hypot(*((frequency + 0.5) % 1 - 0.5)), 0.7, 12))
    radius = int(4 * width + 0.5)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / width) ** 2)
    blurred = np.cos(2 * np.pi * np.outer(frequency, np.arange(-radius, radius + 1))) @ taps
    passed = 1 - np.prod(blurred / taps.sum())
    cells = (len(plane.sheets), *(-(-n // _CELL) for n in plane.shape))
    totals = [np.zeros(cells, kind) for kind in (complex, float, float, complex, float)]
    for (number, sheet), box in product(enumerate(plane.sheets), tiles(plane.shape, _TILE)):
        progress.report()
        wide, own = sheet.around(box, radius)
        image = sheet.read(*wide)
        if not (known := ~np.isnan(image)).all():
            image = np.where(known, image, local_mean(image, known, 2.0))
        detail = image - ndimage.gaussian_filter(image, width)
        inside = known & (ndimage.gaussian_filter(known * 1.0, width, mode="constant") > 0.9)
        weights = inside / (local_mean(detail**2, known, max(4, 2 * width)) + _LEAST_POWER)
        fine = finest(image) ** 2
        noise = local_mean(fine, ndimage.minimum_filter(known, 3), 3.0)
        flicker = inside * (np.minimum(fine / np.maximum(noise, _LEAST_POWER), 9) - 1) / 1.6
        turn = np.outer(*wave_factors(-frequency, box))
        terms = (2 / passed * weights * detail, weights, inside * image, flicker, inside * 1.0)
        for total, term in zip(totals, terms, strict=True):
            term = term[own] * (turn if total.dtype == complex else 1)
            for axis in (0, 1):
                term = np.add.reduceat(term, np.arange(0, term.shape[axis], _CELL), axis)
            total[number][window_at(np.array(start_of(box)) // _CELL, term.shape)] = term
    totals[2] /= np.maximum(totals[4], 1)
    return totals
