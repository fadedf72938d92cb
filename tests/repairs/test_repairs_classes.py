import numpy as np
import pytest
from scipy import ndimage

from napari_kreg.repairs.classes import fill_classes, looks_like_classes


def domains(shape, count=12):
    centres = np.random.default_rng(0).random((count, len(shape))) * shape
    places = np.moveaxis(np.indices(shape), 0, -1)
    return np.linalg.norm(places[..., None, :] - centres, axis=-1).argmin(axis=-1)


def orientations():
    rng = np.random.default_rng(1)
    return rng.uniform(0, 360, (3, 12))[:, domains((64, 64))] + rng.normal(0, 0.3, (3, 64, 64))


@pytest.mark.parametrize("shape", [(300,), (64, 64), (20, 24, 24)])
def test_large_labels_stay_exact(shape):
    labels = (domains(shape).astype(np.uint64) + np.uint64(2**63))[None]
    mask = np.random.default_rng(1).random(shape) < 0.4
    filled = fill_classes(labels * ~mask, mask)
    assert filled.dtype == labels.dtype
    assert set(filled.ravel().tolist()) <= set(labels.ravel().tolist())
    assert np.mean((filled == labels)[0, mask]) > 0.9


def test_channels_are_copied_together_and_nan_is_never_copied():
    angles, mask = orientations(), np.random.default_rng(2).random((64, 64)) < 0.4
    damaged = np.where(mask, np.nan, angles)
    damaged[0, :, :5] = np.nan
    filled = fill_classes(damaged, mask)
    assert set(map(tuple, filled[:, mask].T)) <= set(map(tuple, angles[:, ~mask].T))
    np.testing.assert_array_equal(filled[:, ~mask], damaged[:, ~mask])


def test_nothing_to_fill_with_is_refused():
    with pytest.raises(ValueError, match="No pixel beside the mask"):
        fill_classes(np.ones((1, 4, 4)), np.ones((4, 4), bool))


def test_maps_look_like_classes():
    labels = domains((64, 64))[None]
    assert all(map(looks_like_classes, (labels, labels > 5, orientations())))


def test_pictures_do_not_look_like_classes():
    rng, labels = np.random.default_rng(0), domains((64, 64))[None]
    pictures = [
        np.zeros_like(labels),
        rng.poisson(0.02, labels.shape),
        rng.poisson(labels * 20),
        ndimage.gaussian_filter(labels * 20, 1),
        np.indices(labels.shape).sum(axis=0) // 12,
    ]
    assert not any(map(looks_like_classes, pictures))
