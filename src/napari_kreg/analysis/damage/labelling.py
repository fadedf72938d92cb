"""Labelling the defects of one plane, a window at a time."""

from enum import IntEnum

import numpy as np

from napari_kreg.analysis.damage.outliers import find_outliers
from napari_kreg.analysis.damage.pixel_noise import PixelNoise
from napari_kreg.analysis.damage.rows import find_bad_rows
from napari_kreg.analysis.damage.streaks import find_streaks, usual_bends
from napari_kreg.analysis.damage.tracks import find_tracks
from napari_kreg.image import windows
from napari_kreg.image.windows import Piece, Window
from napari_kreg.instrument.encodings import COLOUR_SITES, is_colour_mosaic
from napari_kreg.instrument.sheet import Sheet
from napari_kreg.runtime.progress import counted

_TILE, _TILE_HALO = 224, 16
_BAND_HALO = 6
_ALTERNATING = 1.2
FEWEST_ROWS = 16 + 2 * _BAND_HALO  # of a band


class Defect(IntEnum):
    """The label values that `find_defects` gives."""

    HOT = 1
    DEAD = 2
    LINE = 3
    SATURATED = 4
    NODATA = 5
    TRACK = 6
    STREAK = 7
    BLANK = 8
    SPOILT = 9


def is_mosaic(sheet: Sheet) -> bool:
    """Bayer's pattern, or any other in which a pixel is more like the next but one."""
    values = sheet.read(*windows.middle(sheet.shape, 384))
    alternates = min(values.shape) >= 32
    for lines in (values, values.T) if alternates else ():
        near, far = np.abs(lines[1:-1] - lines[:-2]), np.abs(lines[2:] - lines[:-2])
        both = ~np.isnan(near + far)
        alternates &= bool(near[both].sum() > _ALTERNATING * far[both].sum())
    return alternates or is_colour_mosaic([values[None]])


def by_colour(sheet: Sheet, labels: np.ndarray, is_mosaic: bool) -> list[tuple[Sheet, np.ndarray]]:
    """The parts of a plane that are images of their own, each with a view of its labels."""
    if not is_mosaic:
        return [(sheet, labels)]
    return [(sheet.every_second(y.start, x.start), labels[y, x]) for y, x in COLOUR_SITES]


def label_unusable(sheet: Sheet, labels: np.ndarray, ceiling: float) -> None:
    for rows in sheet.bands(least=1):
        values = sheet.rows(rows)
        labels[rows][values >= ceiling] = Defect.SATURATED
        labels[rows][np.isnan(values)] = Defect.NODATA


def label_lines(sheet: Sheet, labels: np.ndarray, noise: PixelNoise, threshold: float) -> None:
    """Whole rows and columns first, and then parts of them."""
    turns = [(sheet, labels), (sheet.down(1), labels.T)]
    for turned, found in turns:
        for row in np.flatnonzero(find_bad_rows(unlabelled(turned, found), noise, threshold)):
            found[row, found[row] == 0] = Defect.LINE
    for turned, found in turns:
        bends = usual_bends(tile for tile, _ in unlabelled(turned, found).samples())
        streaks = []  # are entered afterwards, so that each band sees its neighbours as they were
        for rows in counted(turned.bands(least=FEWEST_ROWS - 2 * _BAND_HALO)):
            piece = Piece.of((rows, slice(0, turned.shape[1])), _BAND_HALO, turned.shape)
            values = unlabelled(turned, found).read(*piece.around)
            flags = find_streaks(values, noise, bends, threshold)
            streaks.append((rows, np.nonzero(flags[piece.inner])))
        for rows, places in streaks:
            found[rows][places] = Defect.STREAK


def label_pixels(
    sheet: Sheet, labels: np.ndarray, noise: PixelNoise, threshold: float, tracks: bool = True
) -> None:
    """Tracks, and hot and dead pixels."""
    for box in counted(windows.equal_tiles(sheet.shape, _TILE)):
        wide = windows.widened(box, _TILE_HALO, sheet.shape)
        own = windows.within(box, wide)
        earlier = np.isin(labels[wide], (0, Defect.HOT, Defect.DEAD, Defect.TRACK), invert=True)
        values = np.where(earlier, np.nan, sheet.read(*wide))
        sigmas = noise.within(wide, sheet.shape, threshold)
        if tracks:
            hit = find_tracks(values, sigmas, threshold)
            labels[box][hit[own] & (labels[box] == 0)] = Defect.TRACK
            values[hit] = np.nan
        signs = find_outliers(values, sigmas, threshold)[own]
        labels[box][signs > 0], labels[box][signs < 0] = Defect.HOT, Defect.DEAD


def unlabelled(sheet: Sheet, labels: np.ndarray) -> Sheet:
    def hidden(values: np.ndarray, box: Window) -> np.ndarray:
        return np.where(labels[box] > 0, np.nan, values)

    return sheet.changed(hidden)
