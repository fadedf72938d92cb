"""The README's comparison picture, from images that scikit-image ships.

python -m benchmarks.picture OUT.png
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from skimage import color, data

import napari_kreg as kreg
from benchmarks import peers
from benchmarks.common import blurred, gaussian, psnr, sized, stretched, with_noise
from napari_kreg import degrade

_STEP = sized(1, 8)


def main(path: str) -> None:
    bricks = stretched(data.brick()[::_STEP, ::_STEP])
    mask = degrade.random_mask(bricks.shape)
    tissue = stretched(color.rgb2gray(data.immunohistochemistry()[::_STEP, ::_STEP]))
    scratches = degrade.scratches_mask(tissue.shape)
    camera, psf = stretched(data.camera()[::_STEP, ::_STEP]), gaussian(25, 1.6)
    soft = with_noise(blurred(camera, psf), 0.02, 0)
    rows = [
        (
            truth,
            where,
            crop,
            {
                title: truth * ~where,
                "biharmonic": peers.biharmonic(truth, where),
                "napari-kreg": kreg.inpaint(truth * ~where, where).image,
            },
        )
        for title, truth, where, crop in (
            ("80% missing", bricks, mask, np.s_[190:330, 190:330]),
            ("scratches", tissue, scratches, np.s_[240:380, 310:450]),
        )
    ]
    restored = {
        "blur and noise": soft,
        "Richardson-Lucy": peers.tuned_richardson_lucy(soft, psf, camera),
        "napari-kreg": kreg.deblur(soft, psf, boundary="wrap").image,
    }
    rows.append((camera, ..., np.s_[90:230, 190:330], restored))

    figure = Figure(figsize=(10, 8), layout="constrained")
    for plots, (truth, scored, shown, images) in zip(figure.subplots(3, 4), rows, strict=True):
        for column, (title, image) in enumerate((images | {"truth": truth}).items()):
            score = f", {psnr(image, truth, scored):.1f} dB" if column in (1, 2) else ""
            plots[column].imshow(
                image[sized(shown, ...)], "gray", vmin=0, vmax=1, interpolation="nearest"
            )
            plots[column].set_title(title + score)
            plots[column].set_axis_off()
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    main(sys.argv[1])
