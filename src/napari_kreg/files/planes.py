"""Numbered files as the planes of one stack."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_kreg.files import limits, streams
from napari_kreg.files.formats import read_image, split_name
from napari_kreg.image.model import Image
from napari_kreg.runtime import advice
from napari_kreg.runtime.warning import warn

_NUMBER = re.compile(r"(\d+)")
_WORDS = {
    **dict.fromkeys(("t", "time", "frame"), "T"),
    **dict.fromkeys(("c", "ch", "channel", "w"), "C"),
    **dict.fromkeys(("z", "slice", "plane"), "Z"),
}


def read_stack(paths: Sequence[Path], series: int | None = None) -> Image:
    """The files in the order of the numbers in their names, which are depth unless a name says
    otherwise, as "t3" and "ch1" do.
    """
    names, grid = _arranged([path.absolute() for path in paths])
    first = read_image(grid.flat[0], series).squeezed()
    if clash := set(names) & set(first.names):
        raise ValueError(
            f"{grid.flat[0].name} already has an axis {clash.pop()}, so the files are not the "
            f"planes of one stack; {advice.of('stack')}."
        )
    kind = _kind(first)

    def plane(index: tuple[int, ...], window: streams.Window) -> np.ndarray:
        image = read_image(grid[index], series).squeezed()
        if _kind(image) != kind:
            raise limits.UnreadableError(
                f"{grid[index].name} is {_kind(image)}, but {grid.flat[0].name} is {kind}; "
                "the planes of a stack must be alike."
            )
        return replace(image, data=image.data[window]).loaded().data

    shape = (*grid.shape, *first.data.shape)
    pixels = streams.by_planes(shape, first.data.dtype, grid.ndim, plane)
    stack = streams.image_of(pixels, grid.flat[0].parent, (*names, *first.axes))
    return replace(
        first.without_channels() if "C" in names else first,
        data=stack.data,
        axes=stack.axes,
        stored=stack.stored,
        coded=None,
        planes=(),
        record=None,
        display={},
    )


def _kind(image: Image) -> str:
    return f"{image.data.dtype} {image.data.shape}"


def _arranged(paths: Sequence[Path]) -> tuple[str, np.ndarray]:
    """The names of the new axes, and the paths along them."""
    parts = {path: _NUMBER.split(split_name(path)[0].lower()) for path in paths}
    words = parts[paths[0]][::2]
    if odd := next((path for path in paths if parts[path][::2] != words), None):
        raise ValueError(
            f"{odd.name} and {paths[0].name} differ in more than a number; give only the planes "
            "of one stack, with a wildcard such as slice_*.tif."
        )
    numbers = np.array([[int(n) for n in parts[path][1::2]] for path in paths], object)
    varying = [i for i in range(len(words) - 1) if len(set(numbers[:, i])) > 1]
    last_words = [(re.findall("[a-z]+", words[i]) or [""])[-1] for i in varying]
    names = [_WORDS.get(word, "Z") for word in last_words]
    order = sorted(range(len(names)), key=lambda i: "TZC".index(names[i]))
    varying, names = [varying[i] for i in order], [names[i] for i in order]
    steps = [sorted(set(numbers[:, i])) for i in varying]
    by_place = {tuple(row[varying]): path for row, path in zip(numbers, paths, strict=True)}
    shape = [len(step) for step in steps]
    if len(set(names)) < len(names) or not len(paths) == len(by_place) == np.prod(shape):
        raise ValueError(
            f"The numbers in names such as {paths[0].name} do not give each plane one place; "
            "number them once, or as in t1_z2_c1, with none missing."
        )
    for step in steps:
        gaps = np.diff(step)
        if len(set(gaps)) > 1:
            warn(
                f"The planes' numbers have a gap after {step[gaps.argmax()]}; the stack is closed "
                "over it."
            )
    grid = np.array([by_place[place] for place in itertools.product(*steps)], object)
    return "".join(names), grid.reshape(shape)
