"""The commands and their flags."""

import argparse
import functools
from argparse import SUPPRESS, ArgumentParser, BooleanOptionalAction
from collections.abc import Iterable, Sequence
from typing import Any

from napari_kreg.cli import beads, values
from napari_kreg.cli.settings import RUN_OPTIONS
from napari_kreg.files.formats import OUTPUT_FORMATS
from napari_kreg.options import CAMERA, EXPERT, OPTIONS, TASKS, Option
from napari_kreg.options.tasks import Task
from napari_kreg.options.values import Number, OneOf, switch
from napari_kreg.psf.optics import MODALITIES
from napari_kreg.runtime.version import package_version

_EXIT_CODES = """\
exit codes:
  0 all done   1 at least one file failed   2 wrong command or recipe   130 interrupted"""
_EXAMPLES = {
    "run": ["in.czi -o out.ome.tif", "raw/ --recipe steps.json -o restored/ --report report.html"],
    **{name: list(task.examples) for name, task in TASKS.items()},
    "find-defects": ["in.tif -o mask.tif", "raw/ --saturated -o masks/"],
    "select": ["slide.png --point 120,88 --alike -o mask.tif --save-recipe pen.json"],
    "estimate-flat": ["tiles/ --dark 100 -o flat.tif"],
    "psf-from-beads": ["beads.tif --bead-diameter 0.1 -o psf.tif"],
    "info": ["out.tif"],
    "demo": ["", "--picture before-after.png"],
}
_SUMMARIES = {
    "run": "run all steps of a recipe or, without one, the steps that each image shows a need for",
    **{name: task.summary for name, task in TASKS.items()},
    "find-defects": "make a mask of hot and dead pixels, bad lines and no-data values",
    "select": "make a mask of the damage at some points, or of all that is like it",
    "estimate-flat": "estimate a flat field from many images of different fields",
    "psf-from-beads": "measure a PSF from an image of fluorescent beads",
    "info": "show a file's axes, pixel size, channels, optics and recipe",
    "demo": "open napari with a sample, or write a before/after picture if there is no display",
}
_GROUPS = {
    "settings": "Flags override the recipe. Axes and the pixel size, in µm, default to the file's.",
    "mask": "Nonzero means missing. NaN pixels are always missing.",
    "noise": "--gain, --offset and --read-noise imply --noise poisson.",
    "expert settings": "All are chosen automatically.",
}
# For the options whose values are more than a number, a choice or a switch.
_FORMS: dict[str, dict[str, Any]] = {
    "factor": {"type": values.factors, "metavar": "N[,N,N]"},
    "channel_axis": {"type": int, "metavar": "N"},
    "spacing": {"type": values.numbers, "metavar": "[Z,]Y,X"},
    "noise": {"type": values.noise, "metavar": "STD|white|poisson|auto"},
    "time_axis": {"type": values.axis, "metavar": "AXIS"},
    "along": {"type": values.axis, "metavar": "AXIS"},
    "memory": {"metavar": "SIZE"},
    "guide": {"type": values.path, "metavar": "FILE|FOLDER"},
}


def build_parser() -> ArgumentParser:
    # Without abbreviations, a new flag can never break a script.
    style: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    parser = _Parser(
        prog="napari-kreg",
        description="Repair, denoise and deblur the images of microscopes and cameras.",
        epilog=f"Run napari-kreg COMMAND --help for a command's flags.\n\n{_EXIT_CODES}",
        **style,
    )
    parser.add_argument("--version", action="version", version=f"napari-kreg {package_version()}")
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
    for name, task in TASKS.items():
        _add_restoration(commands[name], task)
    add_setting = _add_recipe(commands["run"], ("settings", "mask"))["settings"]
    for name in RUN_OPTIONS:
        _add_option(add_setting, name, OPTIONS[name])
    for name, add_own in (
        ("find-defects", _add_defects),
        ("select", _add_selecting),
        ("estimate-flat", _add_camera),
        ("psf-from-beads", beads.add_flags),
    ):
        _add_files(commands[name])
        add_own(commands[name])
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
        choices=OUTPUT_FORMATS,
        help="of the files in an output folder (default: each input's, or a TIFF)",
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
    add("--stack", action="store_true", help="a folder's numbered files are one stack's planes")
    add("--compress", action=BooleanOptionalAction, help="a TIFF output, losslessly")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")
    add("--progress", action=BooleanOptionalAction, help="progress bars (default: on a terminal)")
    return add


def _add_recipe(parser: ArgumentParser, titles: Iterable[str] = _GROUPS) -> dict[str, Any]:
    """The flags of every command that runs a recipe. Returns how to add one to each group."""
    add = _add_files(parser)
    add(
        "--dtype",
        choices=("input", "uint8", "uint16", "float32", "float64"),
        help="of the output; whole numbers are rounded and clipped, never rescaled",
    )
    add("--save-mask", action="store_true", help="also write all pixels that were ever filled")
    add("--report", type=values.path, metavar="FILE.html", help="a page that shows and judges all")

    groups = {title: _setting(parser, title, _GROUPS[title]) for title in titles}
    add = groups["settings"]
    add("--recipe", type=values.path, metavar="FILE", help="a recipe, or an earlier output")
    add("--save-recipe", type=values.path, metavar="FILE", help="also write the settings here")
    groups["mask"](
        "--mask", type=values.path, help="one for all inputs, or a folder with one of each name"
    )
    groups["mask"]("--region", type=values.path, help="restore only this; a file or a folder too")
    return groups


def _add_restoration(parser: ArgumentParser, task: Task) -> None:
    groups = _add_recipe(parser)
    for name, option in OPTIONS.items():
        if task.takes(name) and name != "alpha":  # the file says which channel is opacity
            _add_option(groups[option.group], name, option)
    for name, table, title in (("noise", CAMERA, "noise"), ("expert", EXPERT, "expert settings")):
        for item in table.items() if task.takes(name) else ():
            _add_option(groups[title], *item)
    if task.takes("psf"):
        _add_psf(parser)


def _add_option(add: Any, name: str, option: Option) -> None:
    kind, text, form = option.kind, option.help, _FORMS.get(name)
    if name in values.AXIS_FLAGS:
        text += f" Give its letter, such as {values.AXIS_FLAGS[name]}, or its number in the file."
    elif isinstance(kind, OneOf):
        form, text = {"choices": [*kind.values], "metavar": "NAME"}, f"%(choices)s. {text}"
    elif isinstance(kind, Number):
        form = {"type": int if kind.whole else float, "metavar": "N"}
    elif kind is switch:
        form = {"action": BooleanOptionalAction}
    if form is not None:
        default = {True: "on"}.get(option.default, option.default)
        text += f" Default: {default}." * bool(default)
        add(f"--{name.replace('_', '-')}", help=text, **form)


def _add_psf(parser: ArgumentParser) -> None:
    text = "Give one of --psf, --sigma, --fwhm, --na and --estimate-psf, or use the file's optics."
    add = _setting(parser, "point spread function", text)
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
    add("--modality", choices=MODALITIES, metavar="KIND", help="of microscope: %(choices)s")
    add("--confocal", action=BooleanOptionalAction, help="short for that --modality, or widefield")
    add("--pinhole", type=values.numbers, metavar="AU", help="in Airy units; default: 1")
    add("--excitation", type=values.numbers, metavar="NM", help="one, or one per channel")
    add("--sample-index", type=float, metavar="N", help="the sample's refractive index")
    add("--depth", type=float, metavar="UM", help="of the first plane, from the cover glass")
    add("--sheet-thickness", type=float, metavar="UM", help="of a light sheet, at half its height")
    add("--estimate-psf", action="store_true", help="find it in the images")


def _add_defects(parser: ArgumentParser) -> None:
    labels = "1 hot, 2 dead, 3 line, 4 saturated, 5 no data, 6 track, 7 streak, 8 blank, 9 spoilt"
    add = _setting(parser, "defects", f"Labels: {labels}.")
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
    add(
        "--nodata",
        type=values.levels,
        action="extend",
        metavar="VALUE[,VALUE]",
        help="pixels of these values",
    )
    _add_option(add, "memory", OPTIONS["memory"])
    add("--threshold", type=float, metavar="SIGMAS", help="higher finds fewer")
    _add_channel_axis(add)


def _add_selecting(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("selecting", "Points count pixels from 0.").add_argument
    point: dict[str, Any] = {"type": values.numbers, "action": "append", "metavar": "[Z,]Y,X"}
    add("--point", required=True, help="on the damage; repeat for more", **point)
    add("--exclude", help="on what is no damage; repeat for more", **point)
    add("--alike", action="store_true", help="also take all that is like it")
    add("--looseness", type=float, default=0.0, metavar="N", help="from -1 to 1; more takes more")
    _add_channel_axis(add)
    add("--save-recipe", type=values.path, metavar="FILE", help="one that removes all such marks")
    masked = "in that recipe: %(choices)s"
    add("--masked", choices=("missing", "dimmed"), default=OPTIONS["masked"].default, help=masked)


def _add_camera(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("camera").add_argument
    add("--dark", metavar="FILE|LEVEL", help="a dark frame, or the camera's offset")
    _add_channel_axis(add)


def _add_channel_axis(add: Any) -> None:
    add("--channel-axis", type=int, metavar="N", help="default: the file's; -1 is the last axis")


class _Once(argparse.Action):
    """Refuses a repeated flag that says something else, where argparse would drop the first."""

    _last: argparse.Namespace | None = None

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        if isinstance(self, BooleanOptionalAction):
            values = option_string == self.option_strings[0]
        if self._last is namespace and getattr(namespace, self.dest) != values:
            raise argparse.ArgumentError(self, "is given twice, with different values; keep one")
        self._last = namespace
        setattr(namespace, self.dest, values)


class _Switch(_Once, BooleanOptionalAction):
    """A flag and its --no- form, which must not both be given."""


class _Parser(ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self.register("action", None, _Once)
        self.register("action", argparse.BooleanOptionalAction, _Switch)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        return super().parse_known_args(args and _spread(args, "--nodata"), namespace)


def _spread(words: Sequence[str], flag: str) -> list[str]:
    """Give each number after `flag` a flag of its own.

    With `nargs`, the flag would swallow an input that follows it, and stop at -1e30.
    """
    spread: list[str] = []
    for word in words:
        if spread and spread[-1].partition("=")[0] == flag and _are_numbers(word):
            spread = spread[:-1] if spread[-1] == flag else spread
            word = f"{flag}={word}"
        spread.append(word)
    return spread


def _are_numbers(word: str) -> bool:
    try:
        return bool(values.levels(word))
    except argparse.ArgumentTypeError:
        return False
