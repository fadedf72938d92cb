"""From what was measured to what is said."""

import math
from dataclasses import dataclass, field

from napari_kreg.analysis.judging.bands import Errors
from napari_kreg.analysis.judging.periods import Periods
from napari_kreg.analysis.judging.tally import Light, Tally

# Avoidable squared errors, as shares of the unavoidable one, from which on they are named.
_LIMITS = Errors(smoothed=0.25, noisy=0.06, sharpened=0.1, foreign=0.6, grain=0.15)
_UNCHANGED = 0.1  # σ
_LITTLE = 0.45  # σ
_FLUX = 0.05  # the share by which it may change
_FEW = 0.2  # of the places that were lost: so many halos come with any smoothing

TITLES = {
    "unknown": "Cannot be judged",
    "sharpened": "Sharper than the raw image can confirm",
    "made up": "Shows what the raw image does not",
    "smoothed": "Too smooth",
    "lost": "Something was lost",
    "noisy": "Still noisy",
    "rescaled": "Its brightness is not the raw image's",
    "idle": "Hardly changed",
    "unchanged": "Measured pixels are kept",
    "good": "Agrees with the raw image",
}
"""The kinds of verdict, the gravest first."""


@dataclass(frozen=True)
class Verdict:
    """What is to be said of one channel.

    Attributes
    ----------
    findings
        A sentence for each kind of fault, the gravest first: "unknown", "sharpened", "made up",
        "smoothed", "lost", "noisy", "rescaled" and "idle". Without one, it is "unchanged" or
        "good".
    limits
        Sentences on what could not be checked.
    rms
        Of the residual, in σ of the noise.
    lost, made_up
        The numbers of marked places.
    resolution
        That of the raw image and that of the result; NaN where it cannot be measured.
    light, objects
        That of the frame, and that of each label. None and empty where it cannot be compared.
    """

    findings: dict[str, str]
    limits: tuple[str, ...] = ()
    rms: float = math.nan
    lost: int = 0
    made_up: int = 0
    resolution: tuple[float, float] = (math.nan, math.nan)
    light: Light | None = None
    objects: dict[int, Light] = field(default_factory=dict)
    noise: str = ""

    @property
    def kind(self) -> str:
        return next(iter(self.findings))

    @property
    def title(self) -> str:
        return TITLES[self.kind]

    @property
    def doubtful(self) -> bool:
        return self.kind not in ("good", "unchanged")

    def summary(self) -> str:
        return " ".join([f"{self.title}.", *self.findings.values(), *self.limits])


def gravity(verdict: Verdict | None) -> int:
    """The gravest has the lowest number, and so has none at all."""
    return list(TITLES).index(verdict.kind) if verdict else 0


def verdict_of(
    seen: Tally, scale: tuple[float, float], periods: Periods, *, denoised: bool, destriped: bool
) -> Verdict:
    """`scale` is the gain and the offset that the result had to be given."""
    seen.end_frame()
    is_comparable = seen.known > 0 and not seen.blur.out_of_focus
    flux, objects = seen.flux.totals(scale) if is_comparable else (None, {})
    found = _findings(seen, flux, scale if is_comparable else (1.0, 0.0), denoised=denoised)
    # A filter can hide all of the noise. That matters unless the result is the raw image.
    filtered = periods.is_filtered and (bool(seen.noise) or "unknown" in found)
    limits = _limits(seen, stripes=destriped, filtered=filtered)
    figures = seen.rms, seen.lost, seen.made_up, periods[:2]
    return Verdict(found, limits, *figures, flux, objects, seen.noise)


def _findings(
    seen: Tally, flux: Light | None, scale: tuple[float, float], *, denoised: bool
) -> dict[str, str]:
    found, blurred = {}, seen.blur.psf is not None
    over = Errors(*(value > limit for value, limit in zip(seen.errors, _LIMITS, strict=True)))
    is_unchanged = seen.rms < _UNCHANGED and not (blurred or seen.lost or seen.made_up)
    if not seen.known:
        return {"unknown": "No measured pixel is left to compare it with."}
    if not seen.noise and not is_unchanged:
        return {"unknown": "The raw image has no noise, against which a change could be weighed."}
    if over.sharpened:
        found["sharpened"] = (
            "Blurred again, it is still sharper than the raw image: it was made with a wider PSF, "
            "or was sharpened further."
            if blurred
            else "It has more contrast than the raw image. If it was deconvolved, give its PSF."
        )
    # Smoothing and sharpening are never quite even, which alone leaves something unrelated.
    if over.foreign and not over.sharpened and seen.errors.foreign > seen.errors.smoothed:
        found["made up"] = (
            "It has detail or grain that is not in the raw image. It may also lie shifted, or come "
            "from another image."
        )
    marked = f"At {_places(seen.made_up)} it has a feature that the raw image contradicts."
    are_halos = over.smoothed or seen.made_up <= _FEW * seen.lost
    if seen.made_up and not are_halos:
        found["made up"] = f"{found.get('made up', '')} {marked}".strip()
    if over.smoothed:
        found["smoothed"] = "More than noise was removed: real detail went with it."
    if seen.lost:
        found["lost"] = f"At {_places(seen.lost)} a feature of the raw image is gone or fainter."
    if seen.made_up and are_halos:
        found["made up"] = f"{found.get('made up', '')} {marked}".strip()
    if blurred and (over.grain or over.noisy):
        found["noisy"] = "Some of its fine detail is noise that was left or sharpened."
    elif denoised and is_unchanged and seen.noise and not seen.missing:
        found["noisy"] = "It is the raw image, with all of its noise."
    elif denoised and over.noisy and not (is_unchanged or over.sharpened):
        found["noisy"] = "Noise was left in it, so its fine grain is not structure."
    if scale != (1, 0):
        found["rescaled"] = (
            f"It was compared after a gain of {number(scale[0])} and an offset of "
            f"{number(scale[1])}: do not take its values for the raw image's."
        )
    elif flux and abs(flux.result - flux.raw) > max(_FLUX * abs(flux.raw), 4 * flux.noise):
        found["rescaled"] = f"It has {'more' if flux.result > flux.raw else 'less'} light."
    if found:
        return found
    # Also in the bright parts, since a background without photons has nothing to remove.
    is_little = seen.rms < _LITTLE and seen.removed <= _LITTLE**2 * seen.variance
    if is_unchanged or (not denoised and is_little):
        return {
            "unchanged": "Apart from any holes and stripes, it is the raw image with its noise."
        }
    if is_little and not blurred:
        return {"idle": "Far less than the noise was removed, so any grain in it is still there."}
    return {"good": "What was removed looks like noise, and little noise is left."}


def _limits(seen: Tally, *, stripes: bool, filtered: bool) -> tuple[str, ...]:
    said = []
    if seen.missing:
        said.append(
            f"{_share(seen.missing / seen.pixels)} of the pixels were missing or filled, and what "
            "is shown there cannot be checked."
        )
    if (left_out := (seen.present - seen.known) / max(seen.pixels, 1)) > 0.01:
        said.append(
            f"{_share(left_out)} of the pixels are saturated, padding or at the edge, and were "
            "not checked."
        )
    if filtered:
        said.append(
            "The raw image's finest detail is not plain noise. If it was filtered or resampled, "
            "its noise may have been underrated, and this verdict is unsure."
        )
    if seen.blur.out_of_focus:
        said.append("Under the haze of this PSF, only detail was checked, and not the brightness.")
    if stripes:
        said.append(
            "Whatever ran along whole lines was taken for stripes: see that nothing real did."
        )
    return tuple(said)


def number(value: float, digits: int = 3) -> str:
    """Rounded to so many digits, and without an exponent unless it is very large or small."""
    return f"{float(f'{value:.{digits}g}') + 0.0:.9g}"


def _places(count: int) -> str:
    return "one marked place" if count == 1 else f"{count:,} marked places"


def _share(share: float) -> str:
    return "Under 0.1%" if share < 0.001 else f"{share:.1%}" if share < 0.1 else f"{share:.0%}"
