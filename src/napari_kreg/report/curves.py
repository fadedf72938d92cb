"""Profiles along a line, and their plot as SVG."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_kreg.report import wording
from napari_kreg.report.markup import Html, table, tag

# Okabe and Ito's colours that show on dark and light backgrounds, and a grey.
COLOURS = ("#E69F00", "#56B4E9", "#009E73", "#CC79A7", "#D55E00", "#0072B2", "#B8A800", "#999999")
_WIDTH, _HEIGHT, _LEFT, _BELOW, _MARGIN = 640, 300, 64, 44, 10


class Profile(NamedTuple):
    name: str
    distances: np.ndarray
    values: np.ndarray
    width: float
    unit: str

    @property
    def width_in_words(self) -> str:
        return "no clear peak" if math.isnan(self.width) else wording.length(self.width, self.unit)

    def stretched(self) -> Profile:
        """From 0 to 1."""
        known = self.values[np.isfinite(self.values)]
        return self._replace(values=(self.values - known.min()) / (np.ptp(known) or 1))


def plot(profiles: Sequence[Profile]) -> Html:
    """Each must have a finite value."""
    every = np.concatenate([profile.values for profile in profiles])
    low, high = float(np.nanmin(every)), float(np.nanmax(every))
    high, length = high if high > low else low + 1, float(profiles[0].distances[-1])

    def across(distance: np.ndarray) -> np.ndarray:
        return np.round(np.interp(distance, [0, length], [_LEFT, _WIDTH - _MARGIN]), 1)

    def up(value: np.ndarray) -> np.ndarray:
        return np.round(np.interp(value, [low, high], [_HEIGHT - _BELOW, _MARGIN]), 1)

    frame = f"M{_LEFT} {_MARGIN}V{_HEIGHT - _BELOW}H{_WIDTH - _MARGIN}"
    parts = [tag("path", d=frame, fill="none", stroke="#555")]
    parts += [
        tag("text", f"{x:g}", x=across(x), y=_HEIGHT - _BELOW + 17, text_anchor="middle")
        for x in _ticks(0, length)
    ]
    parts += [
        tag("text", f"{y:g}", x=_LEFT - 6, y=up(y) + 4, text_anchor="end")
        for y in _ticks(low, high)
    ]
    label = f"Distance ({profiles[0].unit})"
    parts.append(tag("text", label, x=(_WIDTH + _LEFT) / 2, y=_HEIGHT - 6, text_anchor="middle"))
    rows = []
    for profile, colour in zip(profiles, itertools.cycle(COLOURS)):
        known = np.isfinite(profile.values)
        moves = np.where(np.r_[False, known[:-1]], "L", "M")[known]
        xs, ys = across(profile.distances[known]), up(profile.values[known])
        path = "".join(f"{move}{x} {y}" for move, x, y in zip(moves, xs, ys, strict=True))
        parts.append(tag("path", d=path, fill="none", stroke=colour, stroke_width=1.8))
        swatch = tag("span", "■ ", style=f"color: {colour}")
        rows.append([[swatch, profile.name], profile.width_in_words])
    drawing = tag("svg", parts, viewBox=f"0 0 {_WIDTH} {_HEIGHT}", width=_WIDTH, font_size=13)
    return tag("div", drawing, table(["Layer", "Width at half height"], rows))


def _ticks(low: float, high: float) -> np.ndarray:
    decade = 10.0 ** math.floor(math.log10((high - low) / 6))
    step = next(decade * n for n in (1, 2, 5, 10) if (high - low) / (decade * n) <= 6)
    return np.arange(math.ceil(low / step), math.floor(high / step) + 1) * step
