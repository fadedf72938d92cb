"""The options of the method itself."""

from dataclasses import dataclass

QUALITIES = ("fast", "balanced", "best")


@dataclass(frozen=True, kw_only=True)
class Expert:
    """Settings that are chosen automatically when left as None.

    Attributes
    ----------
    patch_radius
        Half the width, in pixels, of the patches that the NLM kernels compare.
    window_radius
        How far, in pixels, the kernel links a pixel to others.
    bandwidth
        The patch difference at which a link fades, as a fraction of the intensity range.
    floor
        The share, from 0 to 1, of the kernel that links near pixels whatever the guide shows.
    guide_iterations
        Use the paper's guide, with this many plug-and-play iterations, for the automatic one.
    """

    patch_radius: int | None = None
    window_radius: int | None = None
    bandwidth: float | None = None
    floor: float | None = None
    guide_iterations: int | None = None
