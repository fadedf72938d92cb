"""A paragraph for a paper's methods, from the record of steps."""

import math
from collections.abc import Mapping
from typing import Any

from napari_kreg.analysis.judging.verdicts import number
from napari_kreg.image import record
from napari_kreg.result import noise_in_words

CITATION = (
    "P. Nair and K. N. Chaudhury, “Plug-and-Play Regularization Using Linear Solvers”, IEEE "
    "Transactions on Image Processing 31, 6344–6355 (2022). doi:10.1109/TIP.2022.3211473"
)
_EXPERT = ("kernel", "rho", "tol", "max_iter")
_FILLS = {
    "missing": "Missing pixels were filled",
    "dimmed": "Shadows were divided by their estimated transmission, and opaque parts were filled",
    "saturated": "Saturated pixels were estimated, with their values as lower bounds",
    "defects": "Defects were filled, with the values of saturated pixels as lower bounds",
}


def paragraph(made: Any) -> str:
    """Empty without a record. Channels that were restored apart are described apart."""
    if not (steps := record.steps_of(made)):
        return ""
    if isinstance(made.get("channels"), list):
        each = [_steps(one) or "It was not processed." for one in made["channels"]]
        told = " ".join(f"Channel {n}: {text}" for n, text in enumerate(each, 1))
        told = each[0] if len(set(each)) == 1 else told
    else:
        told = _steps(made)
    versions = " and ".join(dict.fromkeys(str(s["version"]) for s in steps if s.get("version")))
    return (
        f"The image was processed with napari-kreg {versions}".rstrip()
        + f", which is based on kernel regularisation (Nair and Chaudhury, 2022). {told}"
    )


def _steps(made: Any) -> str:
    steps = record.steps_of(made)
    said = [_step(step) for step in steps]
    filled = made.get("filled") if steps else None
    if isinstance(filled, dict) and filled.get("pixels") and filled.get("shape"):
        share = 100 * filled["pixels"] / math.prod(filled["shape"])
        said.append(
            f"In all, {number(share, 2)}% of the pixels were filled; they are "
            "estimates, and not measurements."
        )
    return " ".join(filter(None, said))


def _step(step: Mapping[str, Any]) -> str:
    task, recipe, used = record.task_of(step), step.get("recipe") or {}, step.get("settings") or {}
    if task == "find-defects":
        return _with_remark("Defective pixels were found automatically", used.get("found"))
    if task == "select":
        return _with_remark("Marks were found by their likeness to examples", used.get("found"))
    if task == "flat-field":
        dark = recipe.get("dark")
        level = "a dark frame" if isinstance(dark, str) else f"a dark level of {dark or 0:g}"
        done = [f"{level} was subtracted"] * (dark is not None)
        is_estimated = recipe.get("flat") == "estimate"
        flat = "a flat field" + " that was estimated from the images" * is_estimated
        done += [f"the image was divided by {flat}"] * bool(recipe.get("flat"))
        return " and ".join(done).capitalize() + "."
    if task == "destripe":
        where = " within a chosen region" * bool(used.get("region"))
        return _with_remark(f"The image was destriped{where}", used.get("removed"))
    if task not in ("inpaint", "denoise", "deblur", "superresolve"):
        return f"The step “{task}” was applied." if task else ""
    space = " in three dimensions" * (len(used.get("spatial_axes") or ()) == 3)
    space += " within a chosen region" * bool(used.get("region"))
    if task == "inpaint":
        done_to = _FILLS[recipe.get("masked", "missing")] + space
        done_to += " with values that occur nearby" * (recipe.get("blend") is False)
        done_to += ", and the others were denoised" * (recipe.get("keep_known") is False)
    elif task == "denoise":
        done_to = f"The image was denoised{space}"
    elif task == "deblur":
        done_to = f"The image was deconvolved{space} with {_psfs(recipe, used)}"
    else:
        factors = " × ".join(map(str, used.get("factor") or recipe.get("factor") or ()))
        done_to = f"The image was enlarged by {factors}{space}, with {_psfs(recipe, used)}"
    sentences = [f"{done_to} ({_settings(step, recipe, used)})."]
    if (noise := noise_in_words(dict(used))) and task != "inpaint":
        how = "given" if recipe.get("noise") else "measured from the image"
        sentences.append(f"The noise model was {how} ({noise}).")
    if isinstance(lifted := step.get("lifted"), dict) and lifted.get("shape"):
        share = number(100 * lifted.get("pixels", 0) / math.prod(lifted["shape"]), 2)
        sentences.append(f"The brightness of {share}% of the pixels was thus corrected.")
    if recipe.get("grain"):
        sentences.append(
            "The fill is synthetic: it was given random texture and noise like those of its "
            f"surroundings (seed {recipe.get('grain_seed', 0)})."
        )
    if step.get("converged") is False:
        sentences.append("The solver stopped before it converged.")
    return " ".join(sentences)


def _settings(step: Mapping[str, Any], recipe: Mapping[str, Any], used: Mapping[str, Any]) -> str:
    said = [f"quality “{recipe.get('quality', 'balanced')}”"]
    said += [f"strength {recipe['strength']:g}"] if recipe.get("strength", 1) != 1 else []
    said += [f"{name} {recipe[name]}" for name in _EXPERT if recipe.get(name) is not None]
    said += ["expert settings as in the recipe"] * bool(recipe.get("expert"))
    said += ["with the help of neighbouring frames"] * (used.get("time_axis") is not None)
    said += ["guided by a second image"] * bool(step.get("guide") or used.get("guide") == "given")
    return ", ".join(said)


def _psfs(recipe: Mapping[str, Any], used: Mapping[str, Any]) -> str:
    given, found = recipe.get("psf") or {}, used.get("psf") or {}
    each = [given] if "kind" in given or not given else list(given.values())
    found = found if isinstance(found, list) else [found]
    words = [
        _psf(each[n % len(each)], found[n % len(found)]) for n in range(max(len(each), len(found)))
    ]
    said = words[0]
    if len(set(words)) > 1:
        said = "; ".join(f"{one} for channel {n}" for n, one in enumerate(words, 1))
    widths = used.get("psf_width_used") or [1]
    narrowest = min(min(w) if isinstance(w, list) else w for w in widths)
    return said + f", narrowed to {narrowest:.0%} of its width to fit the data" * (narrowest < 1)


def _psf(given: Mapping[str, Any], found: Mapping[str, Any]) -> str:
    kind = given.get("kind", "gaussian")
    if kind == "gaussian":
        sigma = found.get("sigma") or given.get("width") or [0]
        sigmas = [f"{s:.3g}" for s in (sigma if isinstance(sigma, list) else [sigma])]
        listed = " × ".join(sigmas if len(set(sigmas)) > 1 else sigmas[:1])
        return f"a Gaussian PSF of σ = {listed} pixels"
    if kind == "optics":
        modality = given.get("modality") or ("confocal" if given.get("confocal") else "widefield")
        figures = {
            "na": "NA {:g}", "wavelength_nm": "emission at {:g} nm",
            "excitation_nm": "excitation at {:g} nm", "refractive_index": "immersion index {:g}",
            "sample_index": "sample index {:g}", "pinhole": "a pinhole of {:g} Airy units",
            "depth_um": "a depth of {:g} µm", "sheet_thickness_um": "a sheet of {:g} µm",
        }  # fmt: skip
        said = [
            form.format(given[key]) for key, form in figures.items() if given.get(key) is not None
        ]
        return f"a computed {modality} PSF for {', '.join(said)}"
    if kind == "estimated":
        return "a PSF that was estimated from the image"
    return "no PSF (it was copied)" if kind == "none" else "a PSF that was given as an image"


def _with_remark(sentence: str, remark: Any) -> str:
    remark = str(remark or "").rstrip(".")
    return f"{sentence} ({remark[0].lower()}{remark[1:]})." if remark else f"{sentence}."
