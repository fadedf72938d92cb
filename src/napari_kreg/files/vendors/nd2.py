"""Nikon ND2, through nd2. Each stage position is a series."""

import contextlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import nd2
import numpy as np

from napari_kreg.files import colors, entries, series, streams
from napari_kreg.image.acquisition import Plane, airy_units, number, optics_from, positive
from napari_kreg.image.model import UNKNOWN, Image, calibrated
from napari_kreg.runtime.warning import warn

_POSITIONS = "P"
_MODALITIES = {
    "multiphoton": "MultiPhotonMicroscopy",
    "SIM": "StructuredIllumination",
    "iSIM": "StructuredIllumination",
    "spinningDiskConfocal": "SpinningDiskConfocal",
    "laserScanConfocal": "LaserScanningConfocalMicroscopy",
    "sweptFieldConfocalSlit": "SweptFieldConfocal",
    "sweptFieldConfocalPinhole": "SweptFieldConfocal",
    "brightfield": "BrightField",
    "camera": "WideField",
}
_FINER_DISCS = {"sora": "a SoRa disc", "liveSR": "a Live-SR disc"}
_TRANSMITTED = {"brightfield", "phaseContrast", "diContrast", "transmitDetector"}


def read(path: Path, wanted: int | None) -> Image:
    with contextlib.closing(nd2.ND2File(path)) as file:
        sizes = dict(file.sizes)
        inner = {n: sizes.get(n, 1) for n in "CYXS" if n in sizes or n in "YX"}
        loops = {name: n for name, n in sizes.items() if name not in inner}
        frames = np.full(list(loops.values()), None, object)
        count = min(file.attributes.sequenceCount, frames.size)
        # nd2 gives zeros for a frame that was never written, and only its index tells which.
        written = getattr(getattr(file, "_rdr", None), "_frame_offsets", range(count))
        frames.reshape(-1)[:count] = [i if i in written else None for i in range(count)]
        position = series.choose(path, wanted, loops.get(_POSITIONS, 1))
        frames = frames[*(position if name == _POSITIONS else slice(None) for name in loops), ...]
        names = series.with_spare_as_time([name for name in loops if name != _POSITIONS], {})
        frames = series.complete_part(frames, names, path)
        # A colour camera's blue comes first, but the old files are JPEG 2000, which is RGB.
        samples = slice(None, None, -1 if "S" in inner and not file.is_legacy else 1)
        parsed = streams.Parsed(nd2.ND2File, path, known=file)

        def frame(index: tuple[int, ...], window: streams.Window) -> np.ndarray:
            with parsed.borrowed() as indexed, contextlib.closing(indexed):
                indexed.open()
                stored = indexed.read_frame(frames[index]).reshape(*inner.values())
                return np.array(stored[..., samples][window])  # a copy outlives the memory map

        shape = (*frames.shape, *inner.values())
        pixels = streams.by_planes(shape, np.dtype(file.dtype), frames.ndim, frame)
        image = streams.image_of(pixels, path, [*names, *inner])
        file.open()  # a small file has been read by now, and closed
        try:
            return _with_planes(_described(image, file), file, frames)
        except (AttributeError, LookupError, NotImplementedError, TypeError, ValueError):
            warn("The pixel size and the channels cannot be read.")
            return image


def _described(image: Image, file: Any) -> Image:
    channels = file.metadata.channels
    volume, microscope = channels[0].volume, channels[0].microscope
    steps = zip("XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True)
    axes = [calibrated(name, size, "um") for name, size, known in steps if known]
    for loop in file.experiment:
        if loop.type in ("TimeLoop", "NETimeLoop"):  # the second has phases, each with its period
            phases = getattr(loop.parameters, "periods", [loop.parameters])
            periods = {phase.periodMs for phase in phases}
            if len(periods) == 1:
                axes.append(calibrated("T", positive(periods.pop(), 1e-3), "s"))
    own = [one.channel for one in channels] if len(channels) == image.length("C") else []
    shown = (colors.as_hex(*channel.color[:3]) for channel in own if "S" not in image.names)
    image = entries.with_channels(image.with_axes(axes), (one.name for one in own), shown)
    aperture, times = microscope.objectiveNumericalAperture, microscope.objectiveMagnification
    flags = [one.microscope.modalityFlags for one in channels]
    optics = optics_from(
        na=aperture,
        index=microscope.immersionRefractiveIndex,
        modalities=[next((v for k, v in _MODALITIES.items() if k in f), None) for f in flags],
        emission=[channel.emissionLambdaNm for channel in own],
        excitation=[channel.excitationLambdaNm for channel in own],
        pinholes=[
            airy_units(one.microscope.pinholeDiameterUm, times, channel.emissionLambdaNm, aperture)
            for one, channel in zip(channels, own, strict=False)
        ],
        processed=next((v for k, v in _FINER_DISCS.items() if any(k in f for f in flags)), None),
        transmitted=[not _TRANSMITTED.isdisjoint(f) for f in flags[: len(own)]],
    )
    return replace(image, optics=optics)


def _with_planes(image: Image, file: Any, frames: np.ndarray) -> Image:
    if UNKNOWN in image.names or file.is_legacy:
        return image
    planes = []
    for index, frame in np.ndenumerate(frames):
        t, z, _ = entries.place_of(image, index)
        for c, channel in enumerate(file.frame_metadata(frame).channels):
            position = tuple(map(number, channel.position.stagePositionUm))
            planes.append(Plane(t, z, c, number(channel.time.relativeTimeMs, 1e-3), None, position))
    return image.with_planes(planes).with_interval()
