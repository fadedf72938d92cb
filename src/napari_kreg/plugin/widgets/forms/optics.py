"""The microscope's optics, filled in from the image's file where that has them."""

from __future__ import annotations

from typing import Any

from magicgui.widgets import CheckBox, Widget
from napari.layers import Image

from napari_kreg.plugin.layers.psfs import micrometres
from napari_kreg.plugin.layers.selection import Selection
from napari_kreg.plugin.widgets.fields import Numbers
from napari_kreg.recipe import OpticsPSF
from napari_kreg.recipe.acquisition import optics_left_open


class OpticsForm:
    def __init__(self) -> None:
        self.na = Numbers(
            value="1.4",
            empty="",
            label="Aperture (NA)",
            tooltip="The numerical aperture, which is printed on the objective.",
        )
        self.wavelength = Numbers(
            value="520",
            empty="",
            label="Light (nm)",
            tooltip="The wavelength that the dye emits. One for each channel, as in “461, 525”.",
        )
        self.pixel_size = Numbers(
            name="pixel_size",
            label="Pixel (µm)",
            tooltip="The width of a pixel in the sample. Automatic if the layer has a scale.",
        )
        self.z_step = Numbers(
            name="z_step",
            label="Z step (µm)",
            tooltip="The distance between two planes. Automatic if the layer has a scale.",
        )
        self.immersion = Numbers(
            label="Immersion",
            tooltip="The refractive index: 1 for air, 1.333 for water, 1.518 for oil.",
        )
        self.confocal = CheckBox(text="Confocal", tooltip="With a closed pinhole.")
        self._numbers = [self.na, self.wavelength, self.pixel_size, self.z_step, self.immersion]
        self.fields: list[Widget] = [*self._numbers, self.confocal]
        self.from_file: dict[str, Any] = {}
        """What was last filled in, by field. A correction stands until the file's value changes."""
        self._image: Image | None = None

    def refresh(self, image: Image | None, selection: Selection | None, *, shown: bool) -> None:
        is_volume = selection is not None and len(selection.spatial) == 3
        for field in self.fields:
            field.visible = shown and (is_volume or field is not self.z_step)
        width = None if image is None else micrometres(image, (-1,))
        if image is not self._image and self._image is not None and width:
            self.pixel_size.value = self.z_step.value = ""  # they were typed for another image
        self._image = image
        self.pixel_size.show_automatic(width)
        if image is not None and selection is not None:
            self.z_step.show_automatic(micrometres(image, selection.spatial[:1]))

    def fill(self, selection: Selection) -> None:
        known = optics_left_open(selection.optics, {})
        found: dict[str, Any] = {}
        if known.keys() & {"na", "wavelength"}:
            # What this file leaves out stays empty: a default would pass for the file's value.
            found = {
                "na": _text(known.get("na")),
                "wavelength": ", ".join(_text(x) or "?" for x in known.get("wavelength", ())),
                "immersion": _text(known.get("refractive_index")),
                "confocal": bool(known.get("confocal")),
            }
        before, self.from_file = self.from_file, found
        for name in found or before:
            field = getattr(self, name)
            if found and found[name] != before.get(name):
                field.value = found[name]
            elif not found and field.value == before[name]:
                field.value = False if field is self.confocal else ""

    def advice(self, selection: Selection | None) -> list[str]:
        count = 1 if selection is None or selection.rgb else selection.channel_count
        if count > 1 and self.wavelength.value.strip().replace(".", "").isdigit():
            return [f"All {count} channels get this wavelength. Enter one each, as in “461, 525”."]
        return []

    def descriptions(self, image: Image, selection: Selection) -> list[OpticsPSF]:
        """One for all channels, or one for each."""
        sizes = self._pixel_sizes(image, selection)
        for field in self._numbers:
            if min(field.numbers(), default=1) <= 0:
                raise ValueError(f"{field.label} must be positive, not “{field.value}”.")
        lights = self.wavelength.numbers() or (self.wavelength.required(),)
        if len(lights) not in (1, selection.channel_count):
            raise ValueError(
                f"{self.wavelength.label} has {len(lights)} wavelengths for "
                f"{selection.channel_count} channel(s): enter one, or one for each channel."
            )
        return [
            OpticsPSF(
                na=self.na.required(),
                wavelength_nm=light,
                pixel_size_um=sizes,
                refractive_index=self.immersion.number(),
                confocal=self.confocal.value,
            )
            for light in lights
        ]

    def load(self, psf: OpticsPSF, *, volume: bool) -> None:
        sizes = psf.pixel_size_um or ()
        self.na.set_numbers(psf.na)
        self.wavelength.set_numbers(psf.wavelength_nm)
        self.pixel_size.set_numbers(sizes[-2:] or None)
        self.z_step.set_numbers(sizes[0] if sizes and volume else None)
        self.immersion.set_numbers(psf.refractive_index)
        self.confocal.value = psf.confocal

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
