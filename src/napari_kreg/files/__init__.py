"""Image files with their axes, pixel sizes and channel names."""

from napari_kreg.files.formats import (
    SUFFIXES,
    WRITABLE_SUFFIXES,
    check_writable,
    companions,
    images_in,
    is_folder,
    is_image,
    read_image,
    read_pyramid,
    read_record,
    split_name,
    write_image,
)
from napari_kreg.files.guard import harmful_outputs, members
from napari_kreg.files.masks import read_mask
from napari_kreg.files.planes import read_stack
from napari_kreg.files.vendors.foreign import install_advice
from napari_kreg.image.acquisition import Acquisition, Plane
from napari_kreg.image.model import Axis, Image

# Their names in earlier releases.
ImageFile = Image
Optics = Acquisition

__all__ = [
    "SUFFIXES",
    "WRITABLE_SUFFIXES",
    "Axis",
    "ImageFile",
    "Optics",
    "Plane",
    "check_writable",
    "companions",
    "harmful_outputs",
    "images_in",
    "install_advice",
    "is_folder",
    "is_image",
    "members",
    "read_image",
    "read_mask",
    "read_pyramid",
    "read_record",
    "read_stack",
    "split_name",
    "write_image",
]
