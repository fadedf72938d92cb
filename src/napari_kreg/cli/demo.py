"""The command `demo`."""

from __future__ import annotations

import itertools
import os
import subprocess
import sys
from argparse import Namespace
from pathlib import Path

from napari_kreg.api.tasks import inpaint
from napari_kreg.batch.orders import UsageError
from napari_kreg.cli.console import Console
from napari_kreg.files import atomic
from napari_kreg.runtime.progress import reporting

_QT_PROBE = "from qtpy.QtWidgets import QApplication; QApplication([])"
_GAP, _CAPTION_HEIGHT = 12, 36
_CLICKS = {"missing": [(319, 413), (482, 440)], "dimmed": [(385, 130)]}  # hair, scale bar; shadow


def run(arguments: Namespace, console: Console) -> int:
    if arguments.picture is not None:
        _write_picture(arguments.picture, console)
    elif obstacle := _why_no_window():
        console.say(f"{obstacle} Writing a picture instead.")
        _write_picture(_unused_name(), console)
    else:
        from napari_kreg.plugin.widgets.demo import show_demo

        show_demo()
    return 0


def _why_no_window() -> str | None:
    has_display = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    if sys.platform not in ("win32", "darwin") and not has_display:
        return "There is no display."
    if os.environ.get("QT_QPA_PLATFORM") in ("offscreen", "minimal"):
        return "QT_QPA_PLATFORM allows no window."
    # Qt aborts the process when it cannot reach the display, so it is tried in another one.
    probe = subprocess.run([sys.executable, "-c", _QT_PROBE], capture_output=True)
    if probe.returncode == 0:
        return None
    complaint = probe.stderr.decode(errors="replace").strip()
    if "QtBindingsNotFoundError" in complaint:
        return 'Qt is not installed or cannot be loaded; pip install "napari[all]" brings it.'
    lines = complaint.splitlines() or ["no reason given"]
    return f"Qt cannot open a window ({lines[-1 if 'Traceback' in complaint else 0].strip()})."


def _unused_name() -> Path:
    names = (f"napari-kreg-demo{f'-{n}' if n > 1 else ''}.png" for n in itertools.count(1))
    return next(Path(name) for name in names if not os.path.lexists(name))


def _write_picture(path: Path, console: Console) -> None:
    from PIL import Image, ImageDraw, ImageFont

    from napari_kreg.analysis import select
    from napari_kreg.plugin import samples

    if path.suffix.lower() != ".png":
        raise UsageError(f"--picture needs a name that ends in .png, not {path.name}.")
    if os.path.lexists(path):
        raise FileExistsError(f"{path} exists; choose another name.")
    damaged = repaired = samples.soiled_slide()[0][0]
    console.say("Removing hairs, a scale bar and a shadow. The first run takes a while to compile.")
    for masked, points in _CLICKS.items():
        mask = select(damaged, points, alike=masked == "missing", channel_axis=-1)
        with console.bar() as bar, reporting(lambda step: bar(step.stage, step.fraction)):
            repaired = inpaint(repaired, mask, masked=masked, channel_axis=-1).image

    height, width = damaged.shape[:2]
    picture = Image.new("RGB", (2 * width + _GAP, height + _CAPTION_HEIGHT), "white")
    for left, caption, pixels in ((0, "Before", damaged), (width + _GAP, "After", repaired)):
        picture.paste(Image.fromarray(pixels), (left, _CAPTION_HEIGHT))
        font = ImageFont.load_default(22)
        ImageDraw.Draw(picture).text((left + 6, 5), caption, fill="black", font=font)
    with atomic.staged(path, overwrite=False) as draft:
        picture.save(draft)
    console.say(f"Wrote {path.absolute()}")
