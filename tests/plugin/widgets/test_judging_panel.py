import csv

import numpy as np
import pytest
from PIL import Image
from qtpy.QtWidgets import QFileDialog
from scipy import ndimage

from napari_kreg.plugin.layers.display import role_of
from napari_kreg.plugin.widgets.forms.outcome import of_results

RNG = np.random.default_rng(0)
ROWS, COLUMNS = np.indices((64, 72))
SPOT = 150 * np.exp(-((ROWS - 20) ** 2 + (COLUMNS - 40) ** 2) / (2 * 2.0**2))
GROUND = 30 + 60 * (1 + np.sin(ROWS / 9) * (ROWS > 36))
TRUTH = GROUND + SPOT
RAW = RNG.poisson(TRUTH).astype(np.uint16)
PLACED = {"scale": (0.1, 0.1), "units": ("um", "um")}


def kinds(panel):
    return {one.name: one.verdicts[0][1].kind for one in panel.verdicts.findings}


def test_a_long_exposure_is_fitted_and_the_panel_says_so(viewer, open_panel, press):
    viewer.add_image(RAW, name="short")
    viewer.add_image(ndimage.gaussian_filter(RAW * 1.0, 1), name="smooth")
    long = viewer.add_image(40 * TRUTH + 100, name="long exposure")
    panel = open_panel("Compare")
    assert panel.reference.value is long
    press(panel)
    assert "brightness differs" in panel.status.value
    smooth, short = (row.metrics for row in panel.table.rows)
    assert smooth.whole.psnr > short.whole.psnr + 5
    assert smooth.fit.gain[0] == pytest.approx(40, rel=0.05)
    assert abs(press(panel, panel.differences)[-1].data.mean()) < 5
    panel.fit.value = "never"
    press(panel)
    assert panel.table.rows[0].metrics.fit is None


def test_another_tools_layer_is_judged_at_the_sliders(viewer, open_panel, press, tmp_path):
    placed = {"scale": (1, 0.1, 0.1), "units": ("s", "um", "um")}
    viewer.add_image(np.broadcast_to(RAW, (30, *RAW.shape)), name="raw", **placed)
    viewer.add_image(np.broadcast_to(GROUND, (30, *RAW.shape)), name="<b>other", **placed)
    objects = viewer.add_labels(5 * (SPOT > 10), name="objects", **PLACED)
    viewer.dims.set_current_step(0, 7)
    panel = open_panel("Compare")
    residual, marks = press(panel)
    assert (role_of(residual), residual.translate[0], marks.data[0, 20, 40]) == ("residual", 7, 1)
    assert "&lt;b&gt;other" in panel.verdicts.value and "axis 0 = 7" in panel.verdicts.value
    assert press(panel) == [] and panel.region.value is objects

    panel.save_csv(tmp_path / "light.csv")
    frame, spot = csv.DictReader((tmp_path / "light.csv").read_text("utf-8-sig").splitlines())
    assert (frame["unit"], spot["label"]) == ("µm", "5") and float(spot["light_kept"]) < 0.6


def test_denoise_has_rivals_profiles_and_a_report(
    viewer, open_panel, press, run, qtbot, tmp_path, monkeypatch
):
    Image.fromarray(RAW).save(original := tmp_path / "cells.png")
    (raw,) = viewer.open(original, plugin="napari", **PLACED)
    result = run(open_panel("Denoise"))
    panel = open_panel("Compare")
    assert (panel.raw.value, panel.reference.value) == (raw, None)
    rivals = [layer.name for layer in press(panel, panel.baselines)]
    assert rivals == ["cells Gaussian", "cells median", "cells non-local means"]
    press(panel)
    assert next(iter(kinds(panel).items())) == (result.name, "good") and len(kinds(panel)) == 4

    panel.profiles.section.header.native.click()
    panel.profiles.new_line.native.click()
    viewer.layers[-1].add_lines([[(20, 25), (20, 55)]])
    qtbot.waitUntil(lambda: len(panel.profiles.canvas.curves) == 5)
    widths = {profile.name: profile.width for profile in panel.profiles.measure()}
    assert widths[result.name] == pytest.approx(0.47, rel=0.2)
    assert panel.region.value is None

    asked = iter([(str(tmp_path / "a"), "Web page (*.html)"), (str(original), "")])
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: next(asked))
    press(panel, panel.report)
    page = (tmp_path / "a.html").read_text("utf-8")
    assert all(words in page for words in ("was denoised", "cells median", "<svg", " µm"))
    press(panel, panel.report)
    assert "would change an original" in panel.status.value


def test_an_enlarged_result_is_judged_with_its_psf_and_mask(
    viewer, open_panel, press, run, tmp_path
):
    viewer.add_image(np.where(ROWS == 50, np.nan, RAW)[:, 20:60], name="cells", **PLACED)
    result = run(open_panel("Super-resolve"))
    panel = open_panel("Compare")
    press(panel, panel.baselines)
    press(panel)
    assert kinds(panel) == {result.name: "good", "cells bicubic": "noisy"}
    assert "missing or filled" in panel.verdicts.value
    of_results([result], viewer).write(tmp_path / "figure.png")
    assert Image.open(tmp_path / "figure.png").format == "PNG"


def test_destripe_has_rivals(viewer, open_panel, press, run):
    viewer.add_image(RAW + RNG.normal(0, 15, 72), name="cells")
    result = run(open_panel("Destripe"))
    panel = open_panel("Compare")
    rivals = press(panel, panel.baselines)
    assert [np.std(layer.data - RAW) < 7 for layer in rivals] == [True, True]
    press(panel)
    assert kinds(panel)[result.name] == "unchanged"
