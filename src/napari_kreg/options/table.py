"""The table of options. Docstrings, flags, recipe fields and forms are all made from it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from napari_kreg.method.kernels import KERNELS
from napari_kreg.method.options import QUALITIES, Expert
from napari_kreg.method.solvers import SOLVERS
from napari_kreg.options import noise, values
from napari_kreg.options.values import COUNT, INDEX, NOT_NEGATIVE, POSITIVE, Number, OneOf, switch


@dataclass(frozen=True)
class Option:
    """`kind` checks a value. It is None for those that the resolver reads beside the image.

    `label` is the name in a panel. `group` is the heading in a panel and in the command's help.
    """

    help: str
    kind: Callable[[str, Any], Any] | None = None
    default: Any = None
    label: str = ""
    group: str = "settings"

    def read(self, name: str, value: Any) -> Any:
        if self.kind is None or (value is None and self.default is None):
            return value
        return self.kind(name, value)


def _expert(name: str, value: Any) -> Expert:
    if not isinstance(value, Expert):
        raise TypeError(f"{name} is a {type(value).__name__}: give a napari_kreg.Expert.")
    return Expert(
        **{key: o.read(f"{name}.{key}", getattr(value, key)) for key, o in EXPERT.items()}
    )


def _expertly(help: str, kind: Any, label: str, default: Any = None) -> Option:
    return Option(help, kind, default, label, "expert settings")


AXIS_OPTIONS = ("spatial_axes", "channel_axis", "time_axis", "along")
DEFECT_OPTIONS = ("pixels", "lines", "saturated", "nodata", "threshold")
CAMERA = {
    "gain": Option("Counts for each photon.", noise.FIGURES["gain"], label="Gain"),
    "offset": Option(
        "The value of a pixel that got no light.", noise.FIGURES["offset"], label="Offset"
    ),
    "read_noise": Option(
        "The standard deviation of a pixel that got no light.",
        noise.FIGURES["read_noise"],
        label="Read noise",
    ),
}
EXPERT = {
    "patch_radius": _expertly(
        "Half the width of the patches by which pixels are compared.",
        Number(most=32, whole=True),
        "Patch radius",
    ),
    "window_radius": _expertly("How far to look for similar pixels.", COUNT, "Window radius"),
    "bandwidth": _expertly(
        "How different two patches may be and still count as similar, as a share of the intensity "
        "range.",
        POSITIVE,
        "Bandwidth",
    ),
    "floor": _expertly(
        "The share of plain smoothing in the kernel, from 0 to 1.",
        Number(inclusive=True, most=1),
        "Floor",
    ),
    "guide_iterations": _expertly(
        "Make the guide as the paper does, with this many iterations. The automatic guide is "
        "stronger.",
        Number(most=1000, whole=True),
        "Guide iterations",
    ),
}
OPTIONS = {
    "image": Option("An array of any real type. A Dask or Zarr array is read piece by piece."),
    "mask": Option(
        "Nonzero where a pixel is missing. It has the image's shape, with or without the channel "
        "axis, or the shape of one plane. NaN, infinite and masked values are missing too."
    ),
    "region": Option(
        "Nonzero where the image is to be restored, in any shape that a mask may have. The rest is "
        "only context, and stays as it is.",
        group="mask",
    ),
    "quality": Option("Higher quality takes longer.", OneOf(QUALITIES), "balanced", "Quality"),
    "strength": Option(
        "How much is taken for noise. 1 is automatic. Less keeps more detail and more noise, and "
        "more is smoother.",
        POSITIVE,
        1.0,
        "Strength",
    ),
    "factor": Option(
        "How many fine pixels make a coarse one: a whole number, or one for each spatial axis.",
        label="Factor",
    ),
    "psf": Option(
        "The blur: an array centred at `shape // 2`; a Gaussian's σ in pixels, as one number or a "
        'tuple with one for each spatial axis; `psf.Optics`, which need `spacing`; "estimate", to '
        "find it in the image; or a dict from channel number to any of these. A channel whose "
        "entry is None is copied."
    ),
    "boundary": Option(
        "With unknown, nothing is assumed beyond the frame. With wrap, the image is periodic.",
        OneOf(("unknown", "wrap")),
        "unknown",
        "Boundary",
        "expert settings",
    ),
    "align": Option(
        "With center, a coarse pixel is the mean of the fine ones that it covers, as a "
        "camera's is. With corner, it is the first of them.",
        OneOf(("center", "corner")),
        "center",
        "Alignment",
        "expert settings",
    ),
    "along": Option(
        "The axis along which the stripes run, or from which they lean: -2 for vertical stripes, "
        "-1 for horizontal ones. By default it is found in the image.",
        values.INTEGER,
        label="Stripes run",
    ),
    "shared": Option(
        "What `analysis.shared_stripes` measured in images like this one. It is taken out of each "
        "plane that shows it."
    ),
    "keep_known": Option(
        "Whether known pixels keep their exact values. If not, they are denoised.", switch, True
    ),
    "masked": Option(
        "What the mask means. With missing, its pixels say nothing. With dimmed, they lie in a "
        "shadow, which is lifted, and only what is opaque is filled. With saturated, they were too "
        "bright for the camera, and the fill is no darker. With defects, the mask is one that "
        "find_defects made: its saturated pixels are taken as such, and the rest as missing.",
        OneOf(("missing", "dimmed", "saturated", "defects")),
        "missing",
        "Marked pixels are",
        "mask",
    ),
    "blend": Option(
        "If not, each filled pixel takes a value that occurs nearby, as a map of classes or of "
        "orientations needs.",
        switch,
        True,
        "Blend values",
    ),
    "volume": Option("Restore in 3D, and not plane by plane.", switch, False),
    "spatial_axes": Option(
        "One to three axes to work along. By default they are the last two that are not the "
        "channel axis, or as many as the PSF or the factor has. Along any other axis, each plane "
        "is taken alone."
    ),
    "channel_axis": Option("The axis of the channels. -1 is the last."),
    "time_axis": Option(
        "The axis of time. With it, each frame is restored with the help of its neighbours, "
        "wherever they show the same thing. Without, each is restored alone.",
        values.INTEGER,
        label="Use neighbouring frames",
    ),
    "alpha": Option("The last channel is opacity: it is copied, not restored.", switch, False),
    "spacing": Option("The pixel size along each spatial axis, or one for all."),
    "mask_label": Option("Use only this label of the mask.", values.INTEGER, group="mask"),
    "mask_invert": Option(
        "The mask marks the good pixels instead.", switch, False, "Invert", "mask"
    ),
    "mask_grow": Option(
        "Widen the mask by this many pixels, to take in the damage's faint rim.",
        NOT_NEGATIVE,
        0,
        "Grow by",
        "mask",
    ),
    "noise": Option(
        "By default, the noise is measured in the image. "
        "white and poisson fix its kind. A number, or one for each channel, is the standard "
        "deviation of white noise in the image's units. In Python it may also be a map of that, "
        "a `PoissonGaussian`, or the `noise_model` that a run reported.",
        noise.checked,
        group="noise",
    ),
    "nonnegative": Option(
        "Keep the result at or above zero. By default, photon data stays at or above the camera's "
        "dark level, and other data is free.",
        switch,
        label="Lowest value",
        group="noise",
    ),
    "grain": Option(
        "Make a natural fill, with the texture and the noise of its surroundings. It is synthetic: "
        "it looks real, and is further from the truth than the smooth fill.",
        switch,
        False,
        "Fill",
    ),
    "grain_seed": Option("The same seed gives the same natural fill.", INDEX, 0, "Seed"),
    "guide": _expertly(
        "An image of the result's shape that shows where the edges are, such as a clean channel.",
        None,
        "Guide",
    ),
    "kernel": _expertly(
        "How each pixel is predicted from the others. By default patch-gaussian, or nlm if a "
        "radius, a bandwidth, a floor or guide iterations are given.",
        OneOf(KERNELS),
        "Kernel",
    ),
    "solver": _expertly(
        "All reach the same image. cg is the fastest.", OneOf(SOLVERS), "Solver", "cg"
    ),
    "rho": _expertly("The weight of the regulariser. More is smoother.", POSITIVE, "Weight ρ"),
    "tol": _expertly(
        "The solver stops when its estimated distance from the exact solution is this share of the "
        "result's likely error. The default is 0.02.",
        POSITIVE,
        "Tolerance",
    ),
    "max_iter": _expertly(
        "The solver gives up after this many iterations.", COUNT, "Most iterations"
    ),
    "expert": Option("Further settings of the kernel, as an `Expert`.", _expert),
    "memory": Option(
        "The budget for working memory, in bytes or as a size like 500MB. Larger images are cut "
        "into tiles. The default is 1GB.",
        values.size_in_bytes,
        label="Memory",
    ),
    "progress": Option(
        "Called with a `Progress` as the work goes on. Raising from it stops the work."
    ),
}


def read_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Every option, checked, and with its default if it is not given."""
    return {name: o.read(name, given.get(name, o.default)) for name, o in OPTIONS.items()}
