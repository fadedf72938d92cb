"""The table of tasks. Each is a function, a command, a kind of recipe and a panel."""

from dataclasses import dataclass

from napari_kreg.method.tuning import Goal

_ANY_TASK = ("mask", "region", "quality", "channel_axis", "spatial_axes", "memory", "progress")
_SOLVE = (
    *_ANY_TASK, "noise", "spacing", "guide", "kernel", "solver", "rho", "tol", "max_iter",
    "nonnegative", "expert", "time_axis",
)  # fmt: skip
_ANY_RECIPE = ("volume", "alpha", "mask_label", "mask_invert", "mask_grow")


@dataclass(frozen=True)
class Task:
    title: str  # of its panel
    summary: str
    suffix: str  # of a result's name
    goal: Goal
    keywords: tuple[str, ...]  # of its function
    examples: tuple[str, ...]  # of its command
    needs: str | None = None
    extras: tuple[str, ...] = _ANY_RECIPE  # options that a recipe applies itself

    def takes(self, option: str) -> bool:
        return option in (*self.keywords, *self.extras)


TASKS = {
    "inpaint": Task(
        "Inpaint", "fill missing pixels", "inpainted", "fill",
        (*_SOLVE, "keep_known", "masked", "blend"),
        examples=(
            "in.tif --mask mask.png -o out.tif",
            "slide.png --mask dust.png --masked dimmed -o out.png",
            "stack.ome.tif --mask gaps.tif --volume -o out.ome.zarr",
            "raw/ --mask masks/ --recipe recipe.json -o restored/",
        ),
        extras=(*_ANY_RECIPE, "grain", "grain_seed"),
    ),
    "denoise": Task(
        "Denoise", "remove noise", "denoised", "denoise", (*_SOLVE, "strength"),
        examples=(
            "in.tif -o out.tif",
            "stack.ome.tif --volume --noise poisson -o out.ome.tif",
            "movie.tif --time-axis 0 -o out.tif",
        ),
    ),
    "destripe": Task(
        "Destripe", "remove stripes, wandering lines and ripple", "destriped", "denoise",
        ("along", "mask", "region", "strength", "shared", "channel_axis", "spatial_axes",
         "memory", "progress"),
        examples=("in.tif -o out.tif", "scans/ --along X -o level/"),
        extras=("alpha", "mask_label", "mask_invert", "mask_grow"),
    ),
    "deblur": Task(
        "Deblur", "deconvolve: undo a blur", "deblurred", "invert",
        (*_SOLVE, "strength", "psf", "boundary"),
        examples=(
            "in.tif --sigma 1.6 -o out.tif",
            "stack.tif --psf bead.tif --psf-remove-background -o out.tif",
            "raw/ --na 1.4 --wavelength 461,525 --volume --noise poisson -o restored/",
        ),
        needs="psf",
    ),
    "superresolve": Task(
        "Super-resolve", "restore on a finer grid of pixels", "super-resolved", "invert",
        (*_SOLVE, "strength", "psf", "boundary", "factor", "align"),
        examples=("in.tif --factor 2 -o out.tif", "stack.tif --factor 3,1,1 -o out.tif"),
        needs="factor",
    ),
}  # fmt: skip
TITLES = {
    "flat-field": "Dark frame and flat field",
    "find-defects": "Find defects",
    "select": "Select marks",
    **{name: task.title for name, task in TASKS.items()},
}

MARKING = ("find-defects", "select")  # these change no pixel


def fills(task: str) -> bool:
    """Whether a step replaces the pixels of its mask."""
    return task in TASKS and TASKS[task].takes("solver")
