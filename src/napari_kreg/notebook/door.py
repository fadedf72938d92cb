"""The restoring functions as the package exports them.

Those of `api` know arrays and axis numbers. Here a path, an xarray or a `Result` becomes such
arguments, and the new result gets the calibration and the record of its input.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ParamSpec

from napari_kreg.api import destripe as destriping
from napari_kreg.api import general, tasks
from napari_kreg.notebook import provenance
from napari_kreg.notebook.call import Call
from napari_kreg.resolve import alpha, shapes
from napari_kreg.result import Result
from napari_kreg.runtime.warning import noting_warnings

_P = ParamSpec("_P")


def _opened(function: Callable[_P, Result]) -> Callable[_P, Result]:
    signature = inspect.signature(function)

    @functools.wraps(function)
    def opened(*args: _P.args, **kwargs: _P.kwargs) -> Result:
        try:
            given = dict(signature.bind(*args, **kwargs).arguments)
        except TypeError:
            return function(*args, **kwargs)  # whose own error names it
        with noting_warnings() as said:
            call = Call(function.__name__, given)
            result = _run(function, call)
        return provenance.attached(result, call, said)

    opened.__module__ = "napari_kreg"  # where pickle finds it
    return opened


def _run(function: Callable[..., Result], call: Call) -> Result:
    keywords: dict[str, Any] = dict(call.keywords)
    if not call.has_alpha:
        return function(**keywords)
    image = keywords["image"]
    axes = shapes.axes_of(image.shape, keywords["channel_axis"], keywords["spatial_axes"])
    for name in keywords.keys() & {"image", "mask", "guide"}:
        keywords[name] = alpha.without_alpha(keywords[name], axes)
    result = function(**keywords)
    return replace(result, image=alpha.with_alpha(result.image, image, axes))


inpaint = _opened(tasks.inpaint)
denoise = _opened(tasks.denoise)
deblur = _opened(tasks.deblur)
superresolve = _opened(tasks.superresolve)
destripe = _opened(destriping.destripe)
restore = _opened(general.restore)
