"""Whether an image has stripes, and those that many images share."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from napari_kreg.method.destriping import LEAST_MEMORY, SMALLEST, glance_at, shared
from napari_kreg.options import entry
from napari_kreg.options.values import budget
from napari_kreg.runtime.progress import Callback, part, report
from napari_kreg.solving.planes import SharedStripes, lean_in_degrees, read_stack, require_room


class Stripes(NamedTuple):
    """What `find_stripes` saw.

    Attributes
    ----------
    kind
        lines, wander, amplifiers or ripple.
    along
        The image's axis along which the stripes run. None for ripple.
    lean
        From that axis, in degrees.
    size
        A rough root mean square: in the image's units, or a share if the stripes are gains.
    words
        A few, for a status line.
    """

    kind: str
    along: int | None
    lean: float
    size: float
    words: str


@entry
def find_stripes(
    image: Any,
    *,
    channel_axis: int | None = None,
    spatial_axes: Sequence[int] | None = None,
    progress: Callback = None,
) -> Stripes | None:
    """Tell quickly whether an image shows a pattern that `destripe` would remove.

    It reads the middle of a few planes of each channel. It is more cautious than `destripe`, and
    passes over lines that may be the specimen's own.

    Parameters
    ----------
    spatial_axes
        The last two of them are the plane.
    $options

    Returns
    -------
    Stripes or None
        The clearest pattern, if there is any.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> find_stripes(rng.normal(size=(96, 96)) + rng.normal(size=96)).words
    'vertical stripes'
    """
    planes = read_stack(image, None, None, channel_axis, spatial_axes, None)
    if min(planes.stack.shape) < SMALLEST or (look := glance_at(planes.stack)) is None:
        return None
    along = None if look.along is None else planes.plane[look.along]
    words = planes.wording().name(look)
    return Stripes(look.pattern, along, lean_in_degrees(look), look.size, words)


@entry
def shared_stripes(
    images: Iterable[Any],
    along: int | None = None,
    *,
    channel_axis: int | None = None,
    spatial_axes: Sequence[int] | None = None,
    memory: float | str | None = None,
    progress: Callback = None,
) -> SharedStripes | None:
    """Measure the stripes that images from one camera have in common, for `destripe`.

    Parameters
    ----------
    images
        Images or stacks with as many channels, and with planes of one shape. Each is read once.
    spatial_axes
        The two axes of a plane, as for `destripe`.
    $options

    Returns
    -------
    SharedStripes or None
        None if they share no pattern. Its `words` say what they share.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_kreg as kreg
    >>> rng = np.random.default_rng(0)
    >>> images = rng.normal(size=(6, 64, 96)) + rng.normal(size=96)
    >>> result = kreg.destripe(images[0], shared=shared_stripes(iter(images)))
    >>> round(float(result.image.std()), 1)
    1.0
    """
    pools: list[shared.Pool] = []
    for number, image in enumerate(images):
        planes = read_stack(image, None, along, channel_axis, spatial_axes, memory)
        stack = planes.stack
        if not pools:
            require_room(planes)
            shape, axes, wording = stack.shape, planes.axes, planes.wording()
            each = shared.BYTES_PER_PIXEL * shape[0] * shape[1] * len(stack.image)
            spare = budget(memory, LEAST_MEMORY + 2 * each) - LEAST_MEMORY
            groups = min(max(int(spare / 2 / each), 2), shared.MOST_GROUPS)
            pools = [shared.Pool(shape, groups) for _ in range(len(stack.image))]
        if (stack.shape, len(stack.image)) != (shape, len(pools)):
            raise ValueError(
                f"Image {number} has {len(stack.image)} channels of {stack.shape} pixels, but the "
                f"first has {len(pools)} of {shape}: give images of one kind."
            )
        for channel, pool in enumerate(pools):
            for index in stack.spread(channel, stack.frames):
                report(stage="Reading the images")
                pool.add(stack.frame(index).sheet)
    found = []
    for done, pool in enumerate(pools):
        with part(done / len(pools), (done + 1) / len(pools), "Measuring what they share"):
            found.append(shared.shared_patterns(pool.sheets(), axes, spare - groups * each))
    looks = [pattern.look for pattern in max(found, key=len, default=())]
    if not looks:
        return None
    return SharedStripes(", and ".join(map(wording.sized, looks)), shape, tuple(found))
