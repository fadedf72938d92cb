"""Places where the residual is more than noise."""

from enum import IntEnum

import numpy as np
from scipy import ndimage

from napari_kreg.analysis.filters import robust_std
from napari_kreg.analysis.judging.evidence import Part

_WIDTHS = (0.8, 1.6, 3.2, 6.4)  # σ in pixels of the spots that are looked for
_SURE, _OUTLINE = 6.0, 4.0  # standard deviations
_MOST_EXCESS = 1.4  # by which the residual's own scatter may correct the noise model
_SIDE = 64


class Mark(IntEnum):
    """The labels of `Judgement.marks`."""

    LOST = 1
    MADE_UP = 2


def find_marks(part: Part, misfit: float) -> np.ndarray:
    """`misfit` is the share of the intensity by which even a right result may be off."""
    difference = part.raw - part.expected
    spectrum = part.noise.spectrum(_SIDE)
    squares = np.fft.fftfreq(_SIDE)[:, None] ** 2 + np.fft.rfftfreq(_SIDE) ** 2
    strongest, balance = np.zeros(difference.shape), np.zeros(difference.shape)
    for width in _WIDTHS:
        sigma = (0, width, width)
        # Beyond the frame there is no residual, so near it a sum has fewer terms.
        off = ndimage.gaussian_filter(difference, sigma, mode="constant")
        expected = ndimage.gaussian_filter(part.expected, sigma)
        # Halfway between the two levels, photon noise has even tails.
        variance = part.variance(expected + off / 2)
        passed = np.exp(-4 * np.pi**2 * width**2 * squares)
        share = np.fft.irfft2(passed * spectrum)[0, 0]
        strayed = misfit / _SURE * (expected - expected.min())
        score = off / np.sqrt(variance * share + strayed**2)
        score /= np.clip(robust_std(score[part.known][::7]), 1, _MOST_EXCESS)
        # Which of the two stands out more from its own surroundings?
        background = ndimage.gaussian_filter(expected, (0, 2.5 * width, 2.5 * width))
        towards = score * np.abs(score) * (expected + off / 2 - background)
        balance = np.where(np.abs(score) > strongest, towards, balance)
        strongest = np.fmax(strongest, np.abs(score))

    in_plane = np.zeros((3, 3, 3), bool)
    in_plane[1] = True
    pieces, count = ndimage.label(strongest > _OUTLINE, in_plane)
    is_sure = np.bincount(pieces[strongest > _SURE], minlength=count + 1) > 0
    is_lost = np.bincount(pieces.ravel(), balance.ravel(), count + 1) >= 0
    marks = (is_sure * np.where(is_lost, Mark.LOST, Mark.MADE_UP)).astype(np.uint8)[pieces]
    marks[part.erased] = Mark.LOST
    return marks
