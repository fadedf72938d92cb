"""What a batch is asked to do, apart from its recipe."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Self

from napari_kreg import files
from napari_kreg.image import Image
from napari_kreg.resolve.axes import require_clear_axes, with_channels_at


class UsageError(ValueError):
    """The orders are wrong as a whole, so that no file is tried."""


@dataclass(frozen=True)
class Orders:
    """The fields are named after the command's flags.

    `companions` has a mask, a guide and a region: a file, or a folder with one for each input.
    `helpers` are further files that are read, and so are no inputs and must not be written over.
    """

    inputs: list[str]
    output: str
    command: str = "run"
    companions: dict[str, Path] = field(default_factory=dict)
    helpers: tuple[Path, ...] = ()
    recipe: Path | None = None
    format: str | None = None
    stack: bool = False
    series: int | None = None
    axes: str | None = None
    channel_axis: int | None = None
    dtype: str | None = None
    compress: bool | None = None
    overwrite: bool = False
    update: bool = False
    save_mask: bool = False
    report: Path | None = None

    @classmethod
    def of_flags(cls, flags: dict[str, Any], helpers: Sequence[Path] = ()) -> Self:
        return cls(
            **{one.name: flags[one.name] for one in fields(cls) if one.name in flags},
            companions={flag: flags[flag] for flag in ("mask", "guide", "region") if flag in flags},
            helpers=(*flags.get("psf", ()), *helpers),
        )

    @property
    def is_batch(self) -> bool:
        """Whether the outputs go into a folder."""
        return not files.is_image(Path(self.output).expanduser())


@dataclass(frozen=True)
class Assignment:
    """`companions` has, by flag, the file that goes with the source, or the folder it is not in.

    With `planes`, the image is their stack, and `source` is their folder.
    """

    source: Path
    target: Path
    companions: dict[str, Path]
    planes: tuple[Path, ...] = ()
    mask_target: Path | None = None  # where the filled pixels are saved, if they are

    def companion(self, flag: str) -> Path | None:
        path = self.companions.get(flag)
        if path is not None and files.is_folder(path):
            stem = files.split_name(self.source)[0]
            raise ValueError(
                f"{path} must hold exactly one {flag} for {self.source.name}, named {stem} or "
                f"{stem}_{flag}, with any suffix."
            )
        return path


def mask_path(target: Path, *, is_batch: bool = False) -> Path:
    """Where a result's filled pixels are saved. A batch's are no inputs for the next."""
    return target.parent / ("masks" * is_batch) / f"{files.split_name(target)[0]}_mask.tif"


def read_input(job: Assignment, orders: Orders) -> Image:
    """The image, or the stack of its planes, with the axes that the orders say."""
    series, channel = orders.series, orders.channel_axis
    image = (
        files.read_stack(job.planes, series) if job.planes else files.read_image(job.source, series)
    )
    image = replace(image.renamed(orders.axes) if orders.axes else image, sources=(job.source,))
    if channel is None:
        return image
    if not -image.data.ndim <= channel < image.data.ndim or image.data.ndim < 3:
        raise ValueError(f"--channel-axis {channel} does not fit the shape {image.shape}.")
    return with_channels_at(image, channel)


def read_quietly(job: Assignment, orders: Orders) -> Image:
    """Without its warnings, which are given when the file has its turn."""
    with warnings.catch_warnings(action="ignore"):
        return read_input(job, orders)


def read_with_clear_axes(job: Assignment, orders: Orders) -> Image:
    """Without axes of one pixel, and refused if an unnamed axis looks like channels."""
    image = read_input(job, orders).squeezed()
    if not orders.axes:
        require_clear_axes(image)
    return image
