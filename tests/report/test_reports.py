import base64
import io
import pickle
import re
from dataclasses import replace
from html.parser import HTMLParser

import dask.array as da
import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

from napari_kreg import report
from napari_kreg.files import ImageFile
from napari_kreg.image import Axis, record
from napari_kreg.recipe import FlatField, OpticsPSF, Recipe
from napari_kreg.report import examining, methods

NAME = '<script>alert("µ")</script> & co.tif'
RNG = np.random.default_rng(0)
TRUTH = 20 + ndimage.gaussian_filter(3000.0 * (RNG.random((80, 96)) < 0.004), 2)
RAW = RNG.poisson(TRUTH).astype(np.float32)


def image(data, names="YX", **known):
    axes = (Axis(n, 0.1, "micrometer") if n in "YX" else Axis(n) for n in names)
    return ImageFile(data, tuple(axes), **known)


def made_by(*recipes, filled=None, **step):
    made = None
    for recipe in recipes:
        own = record.step_of({"recipe": recipe.to_dict()}, **step)
        made = record.continued(made, own, filled=filled)
    return made


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(path.read_text("utf-8"))
        self.text = "\n".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_a_page_holds_everything_and_text_stays_text(tmp_path):
    mask = np.zeros(RAW.shape, bool)
    mask[30:34] = True
    raw = np.where(mask, 0, RNG.poisson(ndimage.gaussian_filter(TRUTH, 1.2)))
    steps = Recipe(task="inpaint"), Recipe(task="deblur", psf=1.2, strength=2)
    restored = image(TRUTH, record=made_by(*steps, filled=mask, warnings=["<b>Recorded"]))
    entry = report.judge_file(image(raw), restored, ["<i>Given"], name=NAME)
    assert (entry.gravest.kind, entry.standing) == ("good", "doubtful")
    assert pickle.loads(pickle.dumps(entry)).figure == entry.figure

    report.write_report(entry, tmp_path / "a.html")
    page = Page(tmp_path / "a.html")
    assert not page.tags & {"script", "b", "i", "link"}
    assert {NAME, "<b>Recorded", "<i>Given"} <= set(page.texts)
    for words in ("σ = 1.2 pixels", "strength 2", "5% of the pixels were filled", "10.1109/TIP"):
        assert words in page.text
    assert Recipe.from_json(next(t for t in page.texts if '"steps"' in t)).each_step == steps

    (source,) = page.links
    report.write_report(entry, tmp_path / "a.png")
    assert base64.b64decode(source.split(",")[1]) == (tmp_path / "a.png").read_bytes()


def test_the_figure_has_one_contrast_an_outline_and_a_true_scale_bar():
    mask = np.zeros(RAW.shape, bool)
    mask[10:14, 10:20] = True
    restored = image(RAW, record=made_by(Recipe(task="inpaint"), filled=mask))
    entry = report.judge_file(image(RAW), restored, name="a")
    assert entry.standing == "fine"
    picture = np.array(Image.open(io.BytesIO(entry.figure.png)))[-400:]
    before, after = picture[:, :480], picture[:, 488:968]
    np.testing.assert_array_equal(before[100:340], after[100:340])
    rows, columns = np.nonzero((after == (255, 214, 0)).all(axis=-1))
    assert (rows.min(), rows.max(), columns.min(), columns.max()) == (49, 70, 49, 100)
    assert (after[-14] == 255).all(axis=-1)[300:].sum() == 100  # 2 µm, of 9.6 on 480 pixels


def test_the_methods_name_each_step_with_what_it_used():
    optics = OpticsPSF(na=1.4, wavelength_nm=520, pixel_size_um=0.1, modality="confocal")
    recipe = Recipe(task="deblur", psf={0: optics, 1: "estimate"}, channel_axis=0)
    used = {"recipe": recipe.to_dict(), "psf_width_used": [[1, 0.7], [1, 1]], "time_axis": 1}
    made = record.continued(made_by(Recipe(task="destripe")), record.step_of(used, converged=False))
    said = methods.paragraph(made)
    parts = (
        "destriped",
        "confocal PSF for NA 1.4, emission at 520 nm for channel 1",
        "estimated",
        "70%",
        "neighbouring frames",
        "before it converged",
    )
    places = [said.index(part) for part in parts]
    assert places == sorted(places)


def test_channels_of_an_enlarged_result_are_judged_apart():
    raw = image(np.stack([RAW, RAW]), "CYX", channel_names=("<u>GFP", "DAPI"))
    fine = np.kron(np.stack([TRUTH, ndimage.gaussian_filter(TRUTH, 4)]), np.ones((2, 2)))
    entry = report.judge_file(raw, image(fine[None], "TCYX"), name="a")
    assert [(name, one.kind) for name, one in entry.verdicts] == [
        ("<u>GFP", "good"),
        ("DAPI", "smoothed"),
    ]


def test_of_lazy_data_only_a_telling_part_is_read(monkeypatch):
    monkeypatch.setattr(examining, "_MOST_PIXELS", 1 << 14)
    read = set()

    def frame(block_id):
        read.add(block_id[0])
        return TRUTH[None]

    raw = da.concatenate(
        [da.full((600, *RAW.shape), 20.0), da.broadcast_to(RAW, (400, *RAW.shape))]
    )
    result = da.map_blocks(frame, chunks=((1,) * 1000, 80, 96), meta=np.empty((0, 0, 0)))
    entry = report.judge_file(image(raw, "TYX"), image(result, "TYX"), name="a")
    (at,) = read
    assert at >= 600 and f"T = {at} " in entry.remarks[0] and entry.standing == "fine"


def test_a_flat_field_is_allowed_for(tmp_path):
    field = np.tile(np.linspace(0.6, 1.4, 96, dtype=np.float32), (80, 1))
    tifffile.imwrite(path := tmp_path / "flat.tif", 100 + 1000 * field)
    raw = image(100 + RNG.poisson(TRUTH * field))
    made = made_by(FlatField(dark=100, flat=path), Recipe(task="denoise"))
    entry = report.judge_file(raw, image(TRUTH, record=made), name="a")
    assert entry.standing == "fine" and "A dark level of 100 was subtracted" in entry.methods
    path.unlink()
    assert (
        "not allowed for" in report.judge_file(raw, image(TRUTH, record=made), name="a").remarks[0]
    )


def test_a_batch_lists_the_failed_and_the_doubtful_first(tmp_path):
    good = report.judge_file(image(RAW), image(TRUTH), name="good")
    entries = [
        good,
        replace(good, name="warned", warnings=("Too wide.",)),
        report.judge_file(image(RAW), image(RAW[:50]), name="other shape"),
        report.Entry(NAME, error="<b>Unreadable"),
    ]
    report.write_batch(entries, tmp_path / "all.html")
    page = Page(tmp_path / "all.html")
    names = [text for text in page.texts if text in [entry.name for entry in entries]]
    assert names == [NAME, "other shape", "warned", "good"] * 2
    assert "4 files: 1 failed, 2 doubtful, 1 fine." in page.texts and "b" not in page.tags
    assert all(re.match("#|data:", link) for link in page.links)


def test_a_wrong_name_or_a_missing_figure_writes_nothing(tmp_path):
    failed = report.Entry("a", error="Unreadable")
    with pytest.raises(ValueError, match=r"ends in \.html"):
        report.write_report(failed, tmp_path / "a.tif")
    with pytest.raises(ValueError, match="no figure"):
        report.write_report(failed, tmp_path / "a.png")
    assert not list(tmp_path.iterdir())
