"""The microscope's optics, filled in from the image's file where that has them."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from magicgui.widgets import Widget
from napari.layers import Image

from napari_kreg.plugin.layers.psfs import micrometres
from napari_kreg.plugin.layers.selection import Selection
from napari_kreg.plugin.widgets.fields import Choice, Numbers
from napari_kreg.psf.optics import MODALITIES, WITH_PINHOLE, Optics, coarse_sampling
from napari_kreg.recipe import OpticsPSF
from napari_kreg.recipe.psfs import FileOptics
from napari_kreg.resolve import optics

_TITLES = ("Widefield", "Confocal", "Spinning disc", "Two-photon", "Light sheet")
_ONE_EACH = "Enter one each, as in “461, 525”."


class OpticsForm:
    def __init__(self) -> None:
        self.na = Numbers(
            "Aperture (NA)",
            "The numerical aperture, which is printed on the objective.",
            value="1.4",
            empty="",
        )
        self.wavelength = Numbers(
            "Light (nm)",
            "The wavelength that the dye emits. One for each channel, as in “461, 525”.",
            value="520",
            empty="",
        )
        self.pixel_size = Numbers(
            "Pixel (µm)",
            "The width of a pixel in the sample. Automatic if the layer has a scale.",
            name="pixel_size",
        )
        self.z_step = Numbers(
            "Z step (µm)",
            "The distance between two planes. Automatic if the layer has a scale.",
            name="z_step",
        )
        self.immersion = Numbers(
            "Immersion", "The refractive index: 1 for air, 1.333 for water, 1.518 for oil."
        )
        self.modality = Choice(
            choices=list(zip(_TITLES, MODALITIES, strict=True)),
            label="Microscope",
            tooltip="A wide field has haze from other planes. The others leave most of it out.",
        )
        self.pinhole = Numbers(
            "Pinhole (AU)", "Its diameter in Airy units. One, or one for each channel."
        )
        self.pinhole.show_automatic(1)
        self.excitation = Numbers(
            "Laser (nm)", "The wavelength that excites the dye. One, or one for each channel."
        )
        self.sheet = Numbers("Sheet (µm)", "The light sheet's thickness at half its height.")
        self.sample_index = Numbers(
            "Sample index",
            "The sample's refractive index: 1.33 for water, about 1.45 for a mountant.\n"
            "If it differs from the immersion's, the blur grows with depth.",
            empty="as the immersion",
        )
        self.start_depth = Numbers(
            "Depth (µm)",
            "How far the first plane lies from the cover glass. Later planes lie deeper.",
        )
        self.start_depth.show_automatic(0)
        self._positive = [
            self.na, self.wavelength, self.excitation, self.sheet, self.pixel_size, self.z_step,
            self.immersion, self.sample_index,
        ]  # fmt: skip
        self.fields: list[Widget] = [
            self.modality, *self._positive[:3], self.pinhole, *self._positive[3:], self.start_depth,
        ]  # fmt: skip
        self._figures = {
            "na": self.na, "wavelength_nm": self.wavelength, "excitation_nm": self.excitation,
            "pinhole": self.pinhole, "refractive_index": self.immersion,
            "sample_index": self.sample_index, "depth_um": self.start_depth,
            "sheet_thickness_um": self.sheet,
        }  # fmt: skip
        self._by_key: dict[str, Any] = self._figures | {"modality": self.modality}
        self.from_file: dict[str, Any] = {}
        """What was last filled in, by key. A correction stands until the file's value changes."""
        self._image: Image | None = None

    def refresh(self, image: Image | None, selection: Selection | None, *, shown: bool) -> None:
        is_volume = selection is not None and len(selection.spatial) == 3
        needed = self._needed() | {self.z_step: is_volume}
        for field in self.fields:
            field.visible = shown and needed.get(field, True)
        width = None if image is None else micrometres(image, (-1,))
        if image is not self._image and self._image is not None and width:
            self.pixel_size.value = self.z_step.value = ""  # they were typed for another image
        self._image = image
        self.pixel_size.show_automatic(width)
        if image is not None and selection is not None:
            self.z_step.show_automatic(micrometres(image, selection.spatial[:1]))

    def fill(self, selection: Selection) -> None:
        known = optics.stated_in(selection.optics, {})
        found: dict[str, Any] = {}
        if known.keys() & {"na", "wavelength_nm"}:
            # What this file leaves out stays empty: a default would pass for the file's value.
            found = {
                "na": _text(known.get("na")),
                "wavelength_nm": ", ".join(_text(x) or "?" for x in known.get("wavelength_nm", ())),
                "excitation_nm": _each(known.get("excitation_nm", ())),
                "pinhole": _each(known.get("pinhole", ())),
                "refractive_index": _text(known.get("refractive_index")),
                "modality": known.get("modality", MODALITIES[0]),
            }
        before, self.from_file = self.from_file, found
        for name in found or before:
            field = self._by_key[name]
            if found and found[name] != before.get(name):
                field.value = found[name]
            elif not found and field.value == before[name]:
                field.value = MODALITIES[0] if field is self.modality else ""

    def beside_the_file(self, psfs: Sequence[OpticsPSF]) -> FileOptics | None:
        """What was typed or corrected, if the rest came from the image's file."""
        if not self.from_file:
            return None
        own = [key for key, value in self.from_file.items() if self._by_key[key].value != value]
        given: dict[str, Any] = {}
        for key in [*own, "sample_index", "depth_um", "sheet_thickness_um"]:
            each = [getattr(psf, "microscope" if key == "modality" else key) for psf in psfs]
            is_listed = key in optics.BY_CHANNEL and len(set(each)) > 1
            given[key] = each if is_listed else each[0]
        sizes = psfs[0].pixel_size_um if self.is_pixel_typed else None
        return FileOptics(**given, pixel_size_um=sizes)

    @property
    def is_pixel_typed(self) -> bool:
        return bool(self.pixel_size.numbers() or self.z_step.numbers())

    def load_beside_the_file(self, given: FileOptics, selection: Selection | None) -> None:
        self.from_file = {}
        if selection is not None:
            self.fill(selection)
        for key, field in self._figures.items():
            if (value := getattr(given, key)) is not None:
                field.set_numbers(value)
        self.modality.value = given.modality or self.modality.value
        sizes = given.pixel_size_um or ()
        self.pixel_size.set_numbers(sizes[-2:] or None)
        self.z_step.set_numbers(sizes[:-2] or None)

    def advice(self, image: Image | None, selection: Selection | None) -> list[str]:
        if image is None or selection is None:
            return []
        count, advice = 1 if selection.rgb else selection.channel_count, []
        if count > 1 and self.wavelength.value.strip().replace(".", "").isdigit():
            advice += [f"All {count} channels get this wavelength. {_ONE_EACH}"]
        with suppress(ValueError):  # Run says what is missing
            psf = min(self.descriptions(image, selection), key=lambda psf: psf.wavelength_nm)
            sizes = np.resize(psf.pixel_size_um or (), len(selection.spatial)).tolist()
            advice += filter(None, [coarse_sampling(Optics(**psf.arguments()), sizes, " µm")])
        return advice

    def descriptions(self, image: Image, selection: Selection) -> list[OpticsPSF]:
        """One for all channels, or one for each."""
        sizes, needed = self._pixel_sizes(image, selection), self._needed()

        def entered(field: Numbers) -> tuple[float, ...]:
            values = field.numbers() if needed.get(field, True) else ()
            if min(values, default=1) < 0 or (0 in values and field in self._positive):
                raise ValueError(f"{field.label} must be positive, not “{field.value}”.")
            return values

        def single(field: Numbers) -> float | None:
            return field.number() if entered(field) else None

        for field in self._positive:
            entered(field)
        for field in (self.wavelength, self.excitation, self.pinhole):
            if len(entered(field)) not in (0, 1, selection.channel_count):
                raise ValueError(
                    f"{field.label} has {len(entered(field))} values for "
                    f"{selection.channel_count} channel(s): enter one, or one for each channel."
                )
        figures = {
            "na": self.na.required(),
            "wavelength_nm": entered(self.wavelength) or (self.wavelength.required(),),
            "excitation_nm": entered(self.excitation),
            "pinhole": entered(self.pinhole),
            "modality": self.modality.value,
            "pixel_size_um": sizes,
            "refractive_index": self.immersion.number(),
            "sample_index": single(self.sample_index),
            "depth_um": single(self.start_depth),
            "sheet_thickness_um": single(self.sheet),
        }
        return [OpticsPSF(**entries) for entries in optics.each_channel(figures)]

    def load(self, psf: OpticsPSF, *, volume: bool) -> None:
        sizes, figures = psf.pixel_size_um or (), psf.arguments()
        self.modality.value = psf.microscope
        laser = psf.excitation_nm or ("excitation" in figures) * psf.wavelength_nm or None
        values = dict(psf) | {"excitation_nm": laser, "pinhole": figures.get("pinhole")}
        for key, field in self._figures.items():
            field.set_numbers(values[key])
        self.pixel_size.set_numbers(sizes[-2:] or None)
        self.z_step.set_numbers(sizes[0] if sizes and volume else None)

    def _needed(self) -> dict[Widget, bool]:
        """Of the fields that only some microscopes have."""
        modality = self.modality.value
        return {
            self.pinhole: modality in WITH_PINHOLE,
            self.excitation: modality != "widefield",
            self.sheet: modality == "light-sheet",
            self.start_depth: bool(self.sample_index.value.strip()),
        }

    def _pixel_sizes(self, image: Image, selection: Selection) -> tuple[float, ...]:
        letters = [selection.letters[axis] for axis in selection.spatial]
        if "Z" in letters[-2:] or "T" in letters or "C" in letters:
            raise ValueError(
                "The optics describe XY planes and ZYX volumes, but the axes to restore are "
                f"{''.join(letters).replace('Q', '?')}: change “Work on”, or choose another blur."
            )
        plane = self.pixel_size.numbers() or micrometres(image, selection.spatial[-2:])
        if plane is None:
            raise ValueError("The image has no scale, so enter its pixel size under “Pixel (µm)”.")
        if len(plane) > 2:
            raise ValueError("“Pixel (µm)” takes the size within a plane. Z has its own field.")
        if len(selection.spatial) < 3:
            return plane
        step = self.z_step.number()
        depth = micrometres(image, selection.spatial[:1]) if step is None else (step,)
        if depth is None:
            raise ValueError("The distance between planes is unknown: enter “Z step (µm)”.")
        return (*depth, plane[0], plane[-1])


def _text(value: float | None) -> str:
    return f"{value:.4g}" if value else ""


def _each(values: tuple[float | None, ...]) -> str:
    """Empty, which is automatic, unless every channel has one."""
    return ", ".join(map(_text, values)) if all(values) else ""
