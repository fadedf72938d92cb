"""Where the pixels of a LIF image lie: its XML gives a step in bytes for each dimension.

liffile takes the pixels to be packed, and Leica pads the rows of a camera's picture.
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

DESCRIPTION = "Data/Image/ImageDescription"
_LETTERS = {"1": "X", "2": "Y", "3": "Z", "4": "T"}


@dataclass(frozen=True)
class Dimension:
    """`name` is X, Y, Z, T or C, and else Leica's number. `starts` are in bytes."""

    name: str
    starts: range | tuple[int, ...]
    entry: Element | None = None

    @property
    def step(self) -> int:
        return self.starts[1] - self.starts[0]


@dataclass(frozen=True)
class Storage:
    """`dimensions` are those longer than one pixel, the outermost first.

    `samples` are the bytes at which red, green and blue lie in a pixel. `dtypes` are by channel.
    """

    dimensions: tuple[Dimension, ...]
    samples: tuple[int, ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, root: Element) -> Storage:
        dimensions = []
        for entry in root.iterfind(f"{DESCRIPTION}/Dimensions/DimensionDescription"):
            count, step = int(entry.attrib["NumberOfElements"]), int(entry.attrib["BytesInc"])
            if count > 1:
                name = _LETTERS.get(entry.attrib["DimID"], entry.attrib["DimID"])
                dimensions.append(Dimension(name, range(0, count * step, step), entry))
        channels = channels_of(root)
        starts = [int(channel.attrib["BytesInc"]) for channel in channels]
        pixel = min((dimension.step for dimension in dimensions), default=1)
        count = sum(start - starts[0] < pixel for start in starts)
        # The tags 1, 2 and 3 are red, green and blue. A camera stores blue first.
        order = sorted(range(count), key=lambda i: int(channels[i].get("ChannelTag", 0)))
        if len(firsts := tuple(start - starts[0] for start in starts[::count])) > 1:
            dimensions.append(Dimension("C", firsts))
        dimensions.sort(key=lambda dimension: -dimension.step)
        dtypes = tuple(map(_dtype, channels[::count]))
        return cls(tuple(dimensions), tuple(starts[i] for i in order), dtypes)

    @property
    def size(self) -> int:
        """How many bytes the image needs."""
        last = sum(dimension.starts[-1] for dimension in self.dimensions)
        return last + max(self.samples) + self.dtypes[-1].itemsize

    def plane(
        self, path: Path, offset: int, place: dict[str, int], rows: str, window: tuple[slice, ...]
    ) -> np.ndarray:
        """A window of the plane at `place`. The image's bytes begin at `offset` of the file."""
        by_name = {dimension.name: dimension for dimension in self.dimensions}
        start = sum(by_name[name].starts[index] for name, index in place.items())
        y, x, dtype = by_name[rows], by_name["X"], self.dtypes[place.get("C", 0)]
        # Mapped anew each time, as a `RawArray` is.
        stored = np.memmap(path, np.uint8, "r", offset, self.size)
        shape, steps = (len(y.starts), len(x.starts)), (y.step, x.step)
        samples = [
            np.ndarray(shape, dtype, stored, start + sample, steps)[window[:2]]
            for sample in self.samples
        ]
        return np.stack(samples, -1)[..., window[2] if len(samples) > 1 else 0]


def channels_of(root: Element) -> list[Element]:
    channels = root.findall(f"{DESCRIPTION}/Channels/ChannelDescription")
    return sorted(channels, key=lambda channel: int(channel.get("BytesInc", 0)))


def _dtype(channel: Element) -> np.dtype:
    size = next(size for size in (1, 2, 4, 8) if int(channel.attrib["Resolution"]) <= 8 * size)
    return np.dtype(f"<{'uf'[int(channel.get('DataType', 0))]}{size}")
