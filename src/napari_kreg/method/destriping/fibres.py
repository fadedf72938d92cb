"""Fibres along the stripes and shading across them: real, but apt to end up in the estimate."""

import numpy as np
from scipy import fft, ndimage, sparse

from napari_kreg.method.destriping.prior import Prior

_WIDTHS = (0.8, 1.1, 1.5, 2.0, 2.8, 4.0)  # σ, in pixels
_REACH = 12
# The height of a bump, in standard deviations, at which it is considered, and half believed.
_SUSPECT, _EVEN_ODDS = 3.2, 3.7
_MOST_FIBRES = 64
_BROAD = 40  # the shortest period of shading, in pixels


def fibre_covariance(stripes: np.ndarray, prior: Prior, modes: np.ndarray) -> sparse.csr_array:
    """Leave room for each smooth bump in the stripes' mean profile that is too high for chance.

    The optics spread a fibre over several columns, which stripes rarely raise all together.
    """
    offsets = np.arange(-_REACH, _REACH + 1)
    bells = np.array(
        [np.exp(-0.5 * (offsets / w) ** 2) * (abs(offsets) <= 3 * w + 1) for w in _WIDTHS]
    )
    bells /= np.linalg.norm(bells, axis=1, keepdims=True)
    spread = ndimage.correlate1d(bells, prior.across, mode="constant")
    chance = np.sqrt((bells * spread).sum(axis=1) * prior.along.mean())

    rest = np.where(prior.lone > 0, 0, stripes.mean(axis=1))
    shapes = [np.zeros((1, len(rest)))]
    for _ in range(_MOST_FIBRES * bool(chance.all())):
        heights = np.array([ndimage.correlate1d(rest, bell, mode="constant") for bell in bells])
        scores = np.abs(heights) / chance[:, None]
        if (score := scores.max()) < _SUSPECT:
            break
        column = int(scores.max(axis=0).argmax())
        kind = int(np.abs(heights[:, column]).argmax())
        bell, height = bells[kind], heights[kind, column]
        slope = np.gradient(bell)
        placed = np.zeros((3, len(rest) + 2 * _REACH))
        # Its true centre and width lie between those that were tried.
        forms = bell, 0.2 * slope, 0.1 * _WIDTHS[kind] ** 2 * np.gradient(slope)
        placed[:, column : column + len(bell)] = forms
        placed = placed[:, _REACH:-_REACH]
        odds = np.exp(min((score**2 - _EVEN_ODDS**2) / 2, 50))
        shapes.append(placed * min(3 * abs(height), chance[kind] * odds**0.5))
        rest -= height * placed[0]
    basis = sparse.csr_array(np.concatenate(shapes))
    along = modes.T @ (1 + prior.along / prior.along.mean()) @ modes / 2
    return sparse.csr_array(sparse.kron(basis.T @ basis, along, format="coo"))


def without_shading(stripes: np.ndarray, prior: Prior) -> np.ndarray:
    """Give back the broad waves, such as vignetting, as far as they exceed the stripes' share."""
    usual = prior.lone[:, None] == 0
    waves = fft.dct(stripes * usual, axis=0, norm="ortho")[: 2 * len(stripes) // _BROAD + 1]
    power = ndimage.gaussian_filter1d(np.mean(waves**2, axis=1), 1.5)
    expected = prior.across.sum() * prior.along.diagonal().mean()
    excess = np.clip(1 - expected / np.maximum(power, 1e-300), 0, 1)
    return stripes - fft.idct(waves * excess[:, None], n=len(stripes), axis=0, norm="ortho")
