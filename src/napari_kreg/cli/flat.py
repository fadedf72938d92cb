"""The command `estimate-flat`."""

from argparse import Namespace
from contextlib import suppress
from pathlib import Path

from napari_kreg import files
from napari_kreg.api.io import estimate_flat_field, write
from napari_kreg.batch import planning
from napari_kreg.batch.orders import Assignment, Orders, UsageError, read_input
from napari_kreg.cli.console import Console


def run(arguments: Namespace, console: Console) -> int:
    orders, dark = Orders.of_flags(vars(arguments)), arguments.dark
    with suppress(TypeError, ValueError):
        dark = float(dark)
    target = Path(orders.output).expanduser()
    helpers = [Path(dark)] if isinstance(dark, str) else []
    sources = planning.sources_of(orders.inputs, [*helpers, target])
    if orders.is_batch or files.harmful_outputs([*sources, *helpers], [target]):
        raise UsageError("-o must name an image file that is no input, such as flat.tif.")
    images = (read_input(Assignment(source, target, {}), orders) for source in sources)
    write(target, estimate_flat_field(images, dark=dark), overwrite=orders.overwrite)
    console.say(f"Estimated {target} from {len(sources)} file{'s' * (len(sources) > 1)}.")
    return 0
