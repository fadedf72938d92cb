"""Slow, plain versions of the mathematics, written from the definitions."""

import itertools

import numpy as np
from scipy import ndimage


def dense(function, shape):
    """The matrix of a linear function on float32 arrays of this shape."""
    basis = np.eye(int(np.prod(shape)), dtype=np.float32)
    return np.stack([function(e.reshape(shape)).ravel() for e in basis], axis=1).astype(float)


BANDWIDTHS = 2 / 3.0 ** np.arange(3)


def bandwidth_shares(guide):
    axes = [axis for axis in (1, 2, 3) if guide.shape[axis] > 1]
    squares = sum(
        ndimage.correlate1d(guide.astype(float), taps, axis, mode="mirror") ** 2
        for axis in axes
        for taps in ([1, -1, 0], [0, -1, 1])
    )
    favoured = ((np.sqrt(squares.mean(axis=0) / len(axes)) + 0.006) / 0.056) ** 0.5
    shares = np.cosh(np.log(np.minimum(favoured, 4)[..., None] / BANDWIDTHS)) ** -2
    return shares / np.linalg.norm(shares, axis=-1, keepdims=True)


def kernel_matrix(guide, shape):
    """K for a (channel, z, y, x) guide, one pair of pixels at a time."""
    radius = shape.patch_radius if shape.name.startswith("nlm") else (0, 0, 0)
    profiles = [np.exp(-0.5 * (np.arange(-r, r + 1) / max(0.6, r / 2 - 0.2)) ** 2) for r in radius]
    weights = np.einsum("i,j,k->ijk", *(p / p.sum() for p in profiles))
    padded = np.pad(guide.astype(float), [(0, 0), *((r, r) for r in radius)], mode="reflect")
    pixels = list(itertools.product(*map(range, guide.shape[1:])))
    patches = [
        padded[:, *(slice(p, p + 2 * r + 1) for p, r in zip(pixel, radius, strict=True))]
        for pixel in pixels
    ]
    shares = bandwidth_shares(guide)
    reach = np.array(shape.window_radius) + 1
    matrix = np.zeros((len(pixels), len(pixels)))
    for (i, s), (j, t) in itertools.product(enumerate(pixels), repeat=2):
        step = np.subtract(s, t)
        hat = np.prod(np.maximum(1 - np.abs(step) / reach, 0))
        if hat == 0:
            continue
        squared = np.sum(weights * (patches[i] - patches[j]) ** 2) / len(guide) / shape.bandwidth**2
        near = np.exp(-0.5 * np.sum(step**2)) / np.sqrt(1 + squared)
        squared = squared / BANDWIDTHS**2
        similarity = np.exp(-np.sqrt(squared) if shape.name == "nlm-laplacian" else -squared)
        similarity = np.sum(shares[s] * shares[t] * similarity)
        if shape.name == "bilateral":
            similarity *= np.exp(-2 * np.sum((step / reach) ** 2))
        matrix[i, j] = hat * ((1 - shape.floor) * similarity + shape.floor * near)
    return matrix


def periodic_blur(image, psf):
    """Convolution with a PSF centred at shape // 2, as a sum of shifted copies."""
    centre, axes = np.array(psf.shape) // 2, tuple(range(-psf.ndim, 0))
    return sum(v * np.roll(image, tuple(at - centre), axes) for at, v in np.ndenumerate(psf))


def scene(shape=(64, 64), seed=0):
    """Smooth shading with sharp edges, from 0 to 1."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 4, mode="wrap")
    image = ndimage.gaussian_filter(field / field.std() + 2.0 * (field > 0), 0.7, mode="wrap")
    return ((image - image.min()) / np.ptp(image)).astype(np.float32)


def noisy(image, sigma, seed=1):
    return (image + np.random.default_rng(seed).normal(0, sigma, image.shape)).astype(np.float32)


def scattered(shape, fraction, seed=2):
    return np.random.default_rng(seed).random(shape) < fraction


def rms(a, b, where=...):
    return float(np.sqrt(np.mean((np.asarray(a, float) - np.asarray(b, float))[where] ** 2)))


def psnr(a, b, where=...):
    return -20 * np.log10(max(rms(a, b, where), 1e-12))


def camera(photons, seed=1):
    """Counts at a gain of 2, an offset of 100 and a read noise of 1.5."""
    rng = np.random.default_rng(seed)
    return (2 * rng.poisson(photons) + rng.normal(100, 1.5, photons.shape)).astype(np.float32)
