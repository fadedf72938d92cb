"""Progress reports in the form that the restoration functions give them."""

from __future__ import annotations

from collections.abc import Callable

import napari_kreg as kreg

Callback = Callable[["kreg.Progress"], object] | None


def report(progress: Callback, stage: str, fraction: float) -> None:
    """Tell the caller how far the work is. The callback may raise to cancel it."""
    if progress is not None:
        progress(kreg.Progress(stage, fraction))


def portion(progress: Callback, stage: str, part: int, parts: int) -> Callback:
    """A callback that shows a whole restoration as one of `parts` equal steps."""
    if progress is None:
        return None

    def forward(step: kreg.Progress) -> None:
        name = step.stage if step.stage == "Compiling" else stage
        report(progress, name, (part + step.fraction) / parts)

    return forward
