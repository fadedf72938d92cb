"""The commands and their flags."""

from __future__ import annotations

import argparse
import functools
from argparse import SUPPRESS, ArgumentParser, BooleanOptionalAction
from typing import Any

from napari_kreg import __version__, options
from napari_kreg.cli import values

_EXIT_CODES = """\
exit codes:
  0 all done   1 at least one file failed   2 wrong command or recipe   130 interrupted"""
_EXAMPLES = {
    "inpaint": [
        "in.tif --mask mask.png -o out.tif",
        "stack.ome.tif --mask gaps.tif --volume -o out.ome.zarr",
        "raw/ --mask masks/ --recipe recipe.json -o restored/",
    ],
    "deblur": [
        "in.tif --sigma 1.6 -o out.tif",
        "stack.tif --psf bead.tif --psf-remove-background -o out.tif",
        "raw/ --na 1.4 --wavelength 461,525 --volume --noise poisson -o restored/",
    ],
    "superresolve": ["in.tif --factor 2 -o out.tif", "stack.tif --factor 3,1,1 -o out.tif"],
    "find-defects": ["in.tif -o mask.tif", "raw/ --saturated -o masks/"],
    "info": ["out.tif"],
    "demo": ["", "--picture before-after.png"],
}
_SUMMARIES = {
    "inpaint": "fill missing pixels",
    "deblur": "undo a known blur",
    "superresolve": "restore on a finer grid of pixels",
    "find-defects": "make a mask of hot and dead pixels, bad lines and no-data values",
    "info": "show a file's axes, pixel size, channels and recipe",
    "demo": "open napari with a sample, or write a before/after picture if there is no display",
}


def build_parser() -> ArgumentParser:
    # Without abbreviations, a new flag can never break a script.
    style: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    parser = ArgumentParser(
        prog="napari-kreg",
        description="Inpaint, deblur and super-resolve TIFF, OME-Zarr, PNG and NPY images.",
        epilog=f"Run napari-kreg COMMAND --help for a command's flags.\n\n{_EXIT_CODES}",
        **style,
    )
    parser.add_argument("--version", action="version", version=f"napari-kreg {__version__}")
    parser.set_defaults(quiet=False, progress=None)
    subparsers = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    commands = {}
    for name, summary in _SUMMARIES.items():
        examples = "".join(f"  napari-kreg {name} {line}\n" for line in _EXAMPLES[name])
        operands = {"demo": "", "info": " INPUT..."}.get(name, " INPUT... -o OUTPUT")
        commands[name] = subparsers.add_parser(
            name,
            prog=f"napari-kreg {name}",
            usage=f"%(prog)s{operands} [options]",
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=f"examples:\n{examples}\n{_EXIT_CODES}",
            **style,
        )
    for task in ("inpaint", "deblur", "superresolve"):
        _add_restoration(commands[task], task)
    _add_defects(commands["find-defects"])
    commands["info"].add_argument("inputs", nargs="+", type=values.path, metavar="INPUT")
    _add_series(commands["info"])
    commands["demo"].add_argument(
        "--picture",
        type=values.path,
        metavar="FILE.png",
        help="write the picture here, and open no window (default: napari-kreg-demo.png)",
    )
    return parser


def _setting(parser: ArgumentParser, title: str, description: str | None = None) -> Any:
    """Add flags that are absent unless given, so that they override a recipe only then."""
    group = parser.add_argument_group(title, description)
    return functools.partial(group.add_argument, default=SUPPRESS)


def _add_series(group: Any) -> None:
    group.add_argument(
        "--series", type=values.index, metavar="N", help="which image of a file with several"
    )


def _add_files(parser: ArgumentParser) -> Any:
    group = parser.add_argument_group("files")
    add = group.add_argument
    add("inputs", nargs="+", metavar="INPUT", help="images, or folders of them")
    add("-o", "--output", required=True, help="a file, whose suffix sets the format, or a folder")
    add(
        "--format",
        choices=("tif", "ome.tif", "ome.zarr", "png", "npy"),
        help="of the files in an output folder (default: each input's)",
    )
    existing = group.add_mutually_exclusive_group().add_argument
    existing("--overwrite", action="store_true", help="replace existing outputs")
    existing(
        "--update",
        action="store_true",
        help="replace only outputs that were made from other inputs or settings",
    )
    add(
        "--axes",
        type=values.axes,
        help="the input's axes, such as ZYX or TYXC, if the file names none or wrong ones",
    )
    _add_series(group)
    add("--compress", action=BooleanOptionalAction, help="a TIFF output, losslessly")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")
    add("--progress", action=BooleanOptionalAction, help="progress bars (default: on a terminal)")
    return add


def _add_restoration(parser: ArgumentParser, task: str) -> None:
    add = _add_files(parser)
    add(
        "--dtype",
        choices=("input", "uint8", "uint16", "float32", "float64"),
        help="of the output; whole numbers are rounded and clipped, never rescaled",
    )

    add = _setting(parser, "settings", "Flags override the recipe.")
    add("--recipe", type=values.path, metavar="FILE", help="a recipe, or an earlier output")
    add("--save-recipe", type=values.path, metavar="FILE", help="also write the settings here")
    add("--quality", choices=options.QUALITIES, help="default: balanced")
    if task == "superresolve":
        add("--factor", type=values.factors, metavar="N[,N,N]", help="one, or one per axis")
        add("--align", choices=options.ALIGNMENTS, help="of coarse on fine pixels; default: center")
    add("--volume", action=BooleanOptionalAction, help="restore in 3D; default: plane by plane")
    add("--channel-axis", type=int, metavar="N", help="default: the file's; -1 is the last axis")
    add("--spacing", type=values.numbers, metavar="[Z,]Y,X", help="in µm; default: the file's")
    add(
        "--nonnegative",
        action=BooleanOptionalAction,
        help="keep the result at or above zero; default: above the dark level of photon data",
    )
    add("--memory", metavar="SIZE", help="working memory, such as 500MB; default: 1GB")
    if task == "inpaint":
        add("--keep-known", action=BooleanOptionalAction, help="default; else denoise them too")
        add("--grain", action=BooleanOptionalAction, help="add matching noise to the fill")
        add("--grain-seed", type=values.index, metavar="N", help="default: 0")
    else:
        add("--boundary", choices=options.BOUNDARIES, help="beyond the frame; default: unknown")

    add = _setting(parser, "mask", "Nonzero means missing. NaN pixels are always missing.")
    add("--mask", type=values.path, help="one for all inputs, or a folder with one of each name")
    add("--mask-label", type=int, metavar="N", help="use only this label")
    add("--mask-invert", action=BooleanOptionalAction, help="zero means missing")
    add("--mask-grow", type=float, metavar="PIXELS", help="widen the missing regions")
    if task != "inpaint":
        _add_psf(parser)

    add = _setting(parser, "noise", "By default its kind and strength are found from the image.")
    add(
        "--noise",
        type=values.noise,
        metavar="STD",
        help="one, one per channel, white, poisson or auto",
    )
    add("--gain", type=float, help="counts per photon; implies --noise poisson")
    add("--offset", type=float, help="counts without light; implies --noise poisson")
    add("--read-noise", type=float, metavar="STD", help="in counts; implies --noise poisson")

    add = _setting(parser, "expert settings", "All are chosen automatically.")
    add("--guide", type=values.path, help="your own guide image, or a folder of them")
    add("--kernel", choices=options.KERNELS, metavar="NAME", help="%(choices)s")
    add("--solver", choices=options.SOLVERS, metavar="NAME", help="%(choices)s")
    add("--rho", type=float, help="strength of the regulariser")
    add(
        "--tol",
        type=float,
        help="distance to the minimiser at which to stop, over the likely error",
    )
    add("--max-iter", type=int, metavar="N", help="most iterations of the solver")
    add("--patch-radius", type=int, metavar="PIXELS", help="of the patches that are compared")
    add("--window-radius", type=int, metavar="PIXELS", help="of the search for similar patches")
    add("--bandwidth", type=float, metavar="H", help="as a fraction of the intensity range")
    add("--floor", type=float, metavar="SHARE", help="of plain smoothing in the kernel")
    add("--guide-iterations", type=int, metavar="N", help="use the paper's guide of N iterations")


def _add_psf(parser: ArgumentParser) -> None:
    add = _setting(parser, "point spread function", "Give one of --psf, --sigma, --fwhm and --na.")
    add("--psf", type=values.path, action="append", help="a file; repeat for one per channel")
    add("--psf-remove-background", action="store_true", help="subtract a bead's camera offset")
    add("--psf-center", action="store_true", help="shift a bead to the centre")
    add(
        "--psf-spacing",
        type=values.numbers,
        metavar="[Z,]Y,X",
        help="the PSF's pixel size in µm, to resample it; default: its file's",
    )
    add("--sigma", type=values.numbers, metavar="W[,W,W]", help="of a Gaussian, in output pixels")
    add("--fwhm", type=values.numbers, metavar="W[,W,W]", help="of a Gaussian, in output pixels")
    add("--physical", action="store_true", help="--sigma or --fwhm is in µm")
    add("--na", type=float, help="numerical aperture, to compute the PSF")
    add("--wavelength", type=values.numbers, metavar="NM", help="emitted; one, or one per channel")
    add("--refractive-index", type=float, metavar="N", help="of the immersion; default: by --na")
    add("--confocal", action="store_true", help="default: widefield")


def _add_defects(parser: ArgumentParser) -> None:
    _add_files(parser)
    add = _setting(parser, "defects", "Labels: 1 hot, 2 dead, 3 line, 4 saturated, 5 no data.")
    add("--pixels", action=BooleanOptionalAction, help="hot and dead pixels; default: on")
    add("--lines", action=BooleanOptionalAction, help="bad rows and columns; default: on")
    add(
        "--saturated",
        nargs="?",
        const=True,
        type=float,
        metavar="LEVEL",
        help="pixels at or above this level, or at the one where the camera clips",
    )
    add("--nodata", type=float, metavar="VALUE", help="pixels of this value")
    add("--threshold", type=float, metavar="SIGMAS", help="higher finds fewer")
    add("--channel-axis", type=int, metavar="N", help="default: the file's; -1 is the last axis")
