"""What a restoration returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from napari_kreg.image import Image
from napari_kreg.tiling.log import Iteration, Log


@dataclass(frozen=True, eq=False)
class Result:
    """A restored image, with a record of how it was made.

    It remembers its input's calibration, so it can be given to `write`, to `read` for an xarray,
    or to the next restoring function.

    Attributes
    ----------
    image
        The restored image, in the input's units: a Dask array if the input was lazy.
    guide
        The image from which the kernel was built.
    settings
        Every value that was used, fit for JSON.
    """

    image: Any = field(repr=False)
    guide: Any = field(repr=False)
    settings: dict[str, Any]
    _log: Log = field(default_factory=Log, repr=False)
    _file: Image | None = field(default=None, repr=False)  # all that is known of it, less pixels

    @property
    def history(self) -> list[Iteration]:
        """For each solver iteration: region, iteration, objective, residual, distance, seconds
        and w_applications. A lazy result lists the tiles computed so far in this process.

        `distance` is what `tol` bounds: an estimate of the way left to the minimiser, as a share
        of the result's likely error. It is 1 or more until the steps allow an estimate.
        """
        return self._log.history

    @property
    def converged(self) -> bool:
        """Whether every solve came within `tol` of its minimiser in `max_iter` iterations."""
        return self._log.converged


def channel_name(index: int, names: Sequence[str] | None = None) -> str:
    """As layers, tables and reports call it. People count channels from 1."""
    return names[index] if names and index < len(names) else f"channel {index + 1}"


def noises_of(settings: Mapping[str, Any]) -> list[str]:
    """What a run's settings say of the noise of each channel.

    Of a stack it is the middle plane's, since the first is often empty.
    """
    planes = settings.get("planes") or [settings]
    words = planes[len(planes) // 2].get("noise_description") or []
    return [words] if isinstance(words, str) else words


def noise_in_words(settings: Mapping[str, Any], names: Sequence[str] | None = None) -> str:
    if len(words := noises_of(settings)) < 2:
        return "".join(words)
    named = [f"{channel_name(index, names)}: {one}" for index, one in enumerate(words)]
    return "; ".join(named[:3] + ["…"] * (len(named) > 3))
