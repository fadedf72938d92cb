"""One request, sent through each door. Each door gives the restored pixels."""

from dataclasses import dataclass, field

import numpy as np
import xarray
from scipy import ndimage

import napari_kreg as kreg
from napari_kreg import psf
from napari_kreg.cli import main
from napari_kreg.recipe import Recipe

LENGTHS = {"T": 3, "C": 2, "Z": 3, "Y": 20, "X": 20}  # equal ones hide a mix-up of axes
SIZES = {"Z": 0.3, "Y": 0.1, "X": 0.1}
CHANNELS = ["DAPI", "GFP"]


def named(values, dims, sizes=SIZES):
    coords = {
        dim: (dim, sizes[dim] * np.arange(n), {"units": "um"})
        for dim, n in zip(dims, values.shape, strict=True)
        if dim in sizes
    }
    return xarray.DataArray(values, coords | ({"C": CHANNELS} if "C" in dims else {}), tuple(dims))


def exposure(dims, seed=0):
    rng = np.random.default_rng(seed)
    light = ndimage.gaussian_filter(
        rng.random([LENGTHS[d] for d in dims]), [2 * (d in "YX") for d in dims]
    )
    return named(rng.poisson(50 + 500 * (light - light.min()) / np.ptp(light)).astype("f4"), dims)


def marks(dims):
    mask = named(np.zeros([LENGTHS[dim] for dim in dims], np.uint8), dims)
    mask[
        {"Y": slice(3, 5), "X": slice(6, 15), dims[0]: 1 if dims[0] not in "YX" else slice(3, 5)}
    ] = 1
    return mask


def beads(dims, pixel):
    """Wider in the second channel, and along Y."""
    spatial = [dim for dim in dims if dim != "C"]
    widths = [[{"Z": 0.4, "Y": 1.4 * k, "X": k}[dim] for dim in spatial] for k in (1, 1.5)]
    each = np.array(
        [psf.gaussian(w, [3 if d == "Z" else 15 for d in spatial]) for w in widths], "f4"
    )
    return named(each if "C" in dims else each[0], dims, SIZES | {"Y": pixel, "X": pixel})


@dataclass
class Request:
    """`image` has its axes in any order. `others` are the mask, the guide and the PSF."""

    task: str
    image: xarray.DataArray
    others: dict = field(default_factory=dict)
    time_axis: str | None = None

    @property
    def options(self):
        return {"quality": "fast"} | ({"time_axis": self.time_axis} if self.time_axis else {})

    @property
    def is_volume(self):
        return {"Z", "Y", "X"} <= set(self.image.dims)

    def saved(self, folder):
        every = {"image": self.image, **self.others}
        return {name: kreg.write(folder / f"{name}.npy", one) for name, one in every.items()}


REQUESTS = {
    "a turned mask": Request("inpaint", exposure("YX"), {"mask": marks("YX").T}),
    "a turned image": Request("inpaint", exposure("XY"), {"mask": marks("YX")}),
    "a mask for each frame": Request("inpaint", exposure("TZYX"), {"mask": marks("TYX")}),
    "depth last": Request("inpaint", exposure("YXZ"), {"mask": marks("ZYX")}),
    "a movie": Request("denoise", exposure("TYX"), time_axis="T"),
    "a turned guide": Request("denoise", exposure("CYX"), {"guide": exposure("YX", 1).T}),
    "a PSF on other pixels": Request("deblur", exposure("YX"), {"psf": beads("YX", 0.05).T}),
    "a PSF with depth first": Request("deblur", exposure("YXZ"), {"psf": beads("ZYX", 0.1)}),
    "a PSF for each channel": Request("deblur", exposure("CYX"), {"psf": beads("CYX", 0.1)[::-1]}),
}


def by_hand(request):
    """The reference: plain arrays, lined up by xarray, with every axis given as a number."""
    image, dims = request.image, request.image.dims
    spatial = sorted((d for d in dims if d in "ZYX"), key=lambda dim: dim != "Z")
    given = {name: one.reindex_like(image) for name, one in request.others.items() if name != "psf"}
    given = {
        name: one.broadcast_like(image.isel(C=0, missing_dims="ignore"))
        for name, one in given.items()
    }
    given = {
        name: one.transpose(*dims, missing_dims="ignore").values for name, one in given.items()
    }
    if (point := request.others.get("psf")) is not None:
        each = [point.sel(C=name) for name in CHANNELS] if "C" in dims else [point]
        sizes = [[float(point[d][1]) for d in spatial], [SIZES[d] for d in spatial]]
        each = [one.transpose(*spatial).values for one in each]
        given["psf"] = {
            n: one if sizes[0] == sizes[1] else psf.resample(one, *sizes)
            for n, one in enumerate(each)
        }
    return getattr(kreg, request.task)(
        image.values,
        **given,
        quality="fast",
        channel_axis=dims.index("C") if "C" in dims else None,
        time_axis=request.time_axis and dims.index(request.time_axis),
        spatial_axes=[dims.index(dim) for dim in spatial],
        spacing=[SIZES[dim] for dim in spatial],
    ).image


def function(request, folder):
    return getattr(kreg, request.task)(request.image, **request.others, **request.options).image


def function_on_files(request, folder):
    return getattr(kreg, request.task)(**request.saved(folder), **request.options).image


def recipe_for(request):
    own = {"psf": request.others["psf"]} if "psf" in request.others else {}
    return Recipe(task=request.task, volume=request.is_volume, **own, **request.options)


def recipe(request, folder):
    mask, guide = map(request.others.get, ("mask", "guide"))
    return recipe_for(request).run(request.image, mask, guide=guide).image


def saved_steps_on_files(request, folder):
    Recipe(steps=[recipe_for(request)]).save(folder / "steps.json")
    paths = request.saved(folder)
    steps = Recipe.load(folder / "steps.json")
    return steps.run(paths["image"], paths.get("mask"), guide=paths.get("guide")).image


def command(request, folder):
    paths, out = request.saved(folder), folder / "out.npy"
    flags = [f"--{name}={path}" for name, path in paths.items() if name != "image"]
    flags += [f"--{name.replace('_', '-')}={value}" for name, value in request.options.items()]
    flags += ["--volume"] * request.is_volume
    assert main([request.task, str(paths["image"]), *flags, "-o", str(out)]) == 0
    return np.load(out)


def the_record_again(request, folder):
    first = getattr(kreg, request.task)(request.image, **request.others, **request.options)
    mask, guide = map(request.others.get, ("mask", "guide"))
    again = Recipe.from_dict(kreg.read(first).record["recipe"])
    return again.run(request.image, mask, guide=guide).image


DOORS = [function, function_on_files, recipe, saved_steps_on_files, command, the_record_again]
