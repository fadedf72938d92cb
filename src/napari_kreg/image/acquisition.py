"""What a file says of how it was taken: the optics, and each plane's time and place."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

_IMMERSIONS = {"air": 1.0, "dry": 1.0, "water": 1.333, "sil": 1.406, "gly": 1.47, "oil": 1.518}
# Parts of the files' words for a method, and the modality of `psf.Optics` that each stands for.
_MICROSCOPES = {
    "photon": "two-photon",
    "spinning": "spinning-disc",
    "confocal": "confocal",
    "sted": "confocal",
    "spim": "light-sheet",
    "lightsheet": "light-sheet",
    "widefield": "widefield",
    "tirf": "widefield",
    "totalinternal": "widefield",
}
_IS_CONFOCAL = {"confocal": True, "spinning-disc": True, "widefield": False}
_TRANSMITTED = {
    "transmitted", "brightfield", "darkfield", "phase", "dic", "hoffmanmodulation",
    "obliqueillumination", "polarizedlight",
}  # fmt: skip
_JITTER = 0.25  # of a step
PER_CHANNEL = ("emission_nm", "excitation_nm", "pinhole_airy", "transmitted")
DECONVOLVED, AIRYSCAN, SIM = "deconvolution", "Airyscan processing", "structured illumination (SIM)"


@dataclass(frozen=True)
class Acquisition:
    """What a file says of the microscope. Each tuple has an entry for each channel, or none.

    `modality` is the file's own word for the method, such as OME's "SpinningDiskConfocal".
    `transmitted` marks channels that are not fluorescence. `processed` names what has sharpened
    the image already.
    """

    na: float | None = None
    refractive_index: float | None = None
    confocal: bool | None = None
    emission_nm: tuple[float | None, ...] = ()
    excitation_nm: tuple[float | None, ...] = ()
    modality: str | None = None
    pinhole_airy: tuple[float | None, ...] = ()
    transmitted: tuple[bool, ...] = ()
    processed: str | None = None

    def without_channels(self) -> Acquisition:
        return replace(self, emission_nm=(), excitation_nm=(), pinhole_airy=(), transmitted=())

    @property
    def microscope(self) -> str | None:
        """The modality of `psf.Optics` that suits all fluorescence channels, if one does."""
        if self.modality is None:
            found = {True: "confocal", False: "widefield", None: None}[self.confocal]
        else:
            kinds = set(map(_microscope, self.modality.split(", ")))
            found = kinds.pop() if len(kinds) == 1 else "confocal" if self.confocal else None
        # A scanner calls itself confocal whichever laser is on.
        pairs = [
            (a, b) for a, b in zip(self.excitation_nm, self.emission_nm, strict=False) if a and b
        ]
        is_infrared = bool(pairs) and all(exciting > 1.2 * emitted for exciting, emitted in pairs)
        return "two-photon" if found == "confocal" and is_infrared else found


@dataclass(frozen=True)
class Plane:
    """The plane at `t`, `z` and `c`. Times are in seconds.

    `position` is the stage's X, Y and Z: in µm, or in the stage's own steps if not `metric`.
    """

    t: int = 0
    z: int = 0
    c: int = 0
    time: float | None = None
    exposure: float | None = None
    position: tuple[float | None, ...] = (None, None, None)
    metric: bool = True


def number(value: Any, scale: float = 1.0) -> float | None:
    """A file's raw entry as a finite number, times `scale`."""
    try:
        scaled = float(f"{float(value) * scale:.12g}")
    except (TypeError, ValueError):
        return None
    return scaled if math.isfinite(scaled) else None


def positive(value: Any, scale: float = 1.0) -> float | None:
    """Instruments write 0 or -1 for what they do not know."""
    found = number(value, scale)
    return found if found and found > 0 else None


def even_step(positions: Sequence[float]) -> float | None:
    """The mean step between times or places, unless one strays from it by more than a jitter."""
    steps = [after - before for before, after in itertools.pairwise(positions)]
    mean = positive(f"{sum(steps) / max(len(steps), 1):.7g}")
    return mean if mean and all(abs(step / mean - 1) <= _JITTER for step in steps) else None


def optics_from(
    *,
    na: Any = None,
    index: Any = None,
    media: Iterable[Any] = (),
    modalities: Iterable[Any] = (),
    emission: Iterable[Any] = (),
    excitation: Iterable[Any] = (),
    pinholes: Iterable[Any] = (),
    transmitted: Iterable[bool] = (),
    processed: str | None = None,
) -> Acquisition:
    """Optics from a file's raw entries. `modalities` are those of its channels, or one for all.

    `media` name the immersion, the most trusted first. `pinholes` are in Airy units.
    """
    aperture, through = positive(na), tuple(transmitted)
    named = [n for word in media for name, n in _IMMERSIONS.items() if name in str(word).lower()]
    stated = positive(index)
    # Files often keep the default of 1.0 beside an objective that is not dry.
    indices = [*named[:1], stated] if stated == 1 else [stated, *named]
    indices = [n for n in indices if n and n >= 1 and n > (aperture or 0)]
    listed = list(modalities)
    if len(listed) == len(through) and not all(through):
        listed = [mode for mode, is_through in zip(listed, through, strict=True) if not is_through]
    modes = list(dict.fromkeys(str(mode) for mode in listed if mode and mode != "Other"))
    kinds = {_IS_CONFOCAL.get(_microscope(mode) or "") for mode in modes}
    return Acquisition(
        aperture,
        indices[0] if indices else None,
        kinds.pop() if len(kinds) == 1 else None,
        _known(emission),
        _known(excitation),
        ", ".join(modes) or None,
        _known(pinholes),
        through if any(through) else (),
        processed or (SIM if "StructuredIllumination" in modes else None),
    )


def is_transmitted(*words: Any) -> bool:
    """From a channel's illumination type, contrast method and acquisition mode."""
    return any(str(word).lower() in _TRANSMITTED for word in words)


def airy_units(diameter: Any, magnification: Any, emission: Any, na: Any) -> float | None:
    """Of a pinhole in the image plane, whose diameter is in µm. The emission is in nm."""
    hole, times, light, aperture = map(positive, (diameter, magnification, emission, na))
    if not (hole and times and light and aperture):
        return None
    return round(hole / times / (1.22e-3 * light / aperture), 2)


def _microscope(modality: str) -> str | None:
    word = "".join(filter(str.isalpha, modality.lower()))
    return next((kind for part, kind in _MICROSCOPES.items() if part in word), None)


def _known(entries: Iterable[Any]) -> tuple[float | None, ...]:
    values = tuple(map(positive, entries))
    return values if any(values) else ()


def finer_planes(
    planes: tuple[Plane, ...], name: str, factor: int, *, centered: bool
) -> tuple[Plane, ...]:
    """Each plane along T or Z, which is `name`, as `factor` planes between its neighbours."""
    by_place = {(plane.t, plane.z, plane.c): plane for plane in planes}
    dt, dz = (1, 0) if name == "T" else (0, 1)
    finer = []
    for (t, z, c), plane in by_place.items():
        after, before = by_place.get((t + dt, z + dz, c)), by_place.get((t - dt, z - dz, c))
        other = after or before or plane
        places = [(one.time, *one.position) for one in (plane, other)]
        for step in range(factor):
            share = (step + 0.5) / factor - 0.5 if centered else step / factor
            share = share if after else -share
            time, *position = (
                own if own is None or near is None else number(own + share * (near - own))
                for own, near in zip(*places, strict=True)
            )
            fine_t, fine_z = (t * factor + step, z) if name == "T" else (t, z * factor + step)
            finer.append(replace(plane, t=fine_t, z=fine_z, time=time, position=tuple(position)))
    return tuple(finer)
