"""All that a report says of one file."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from napari_kreg.analysis import Verdict
from napari_kreg.analysis.judging.verdicts import TITLES, gravity
from napari_kreg.image import Image, record
from napari_kreg.recipe import Recipe
from napari_kreg.report import figure, methods
from napari_kreg.report.examining import Examination, examine
from napari_kreg.report.figure import Figure


@dataclass(frozen=True)
class Entry:
    """It holds no pixels but its figure's, so a batch can keep one for each file.

    A file that could not be restored is `Entry(name, error=message)`.
    """

    name: str
    error: str | None = None
    warnings: tuple[str, ...] = ()
    verdicts: tuple[tuple[str, Verdict], ...] = ()
    """With each channel's name. There are none if the result could not be judged."""
    remarks: tuple[str, ...] = ()
    unit: str = "px"
    figure: Figure | None = None
    methods: str = ""
    recipe: str = ""

    @property
    def gravest(self) -> Verdict | None:
        each = [verdict for _, verdict in self.verdicts]
        return min(each, key=gravity, default=None)

    @property
    def standing(self) -> str:
        """It is "failed", "doubtful" (by its verdict, or by a warning) or "fine"."""
        if self.error is not None:
            return "failed"
        return "doubtful" if not self.gravest or self.gravest.doubtful or self.warnings else "fine"

    @property
    def title(self) -> str:
        if self.error is not None:
            return "Failed"
        title = self.gravest.title if self.gravest else TITLES["unknown"]
        count = len(self.warnings)
        return title + (f", with {count} warnings" if count > 1 else ", with a warning" * count)


def judge_file(raw: Image, restored: Image, warnings: Iterable[str] = (), *, name: str) -> Entry:
    """Judge `restored` by `raw`, with the steps that its record has and that of `raw` has not.

    Of a large image, only a telling part is read. The record's own warnings are added to
    `warnings`. What cannot be judged gives an entry that says why, and no error.
    """
    try:
        return entry_of(examine(raw, restored), restored.record, warnings, name=name)
    except (ValueError, TypeError, MemoryError) as error:
        return Entry(name, remarks=(str(error),), **_history(restored.record, warnings))


def entry_of(
    seen: Examination, made: Any, warnings: Iterable[str], *, name: str, channel: str | None = None
) -> Entry:
    """`channel` names an image that is one channel of several."""
    names = [channel] if channel and seen.layout.channels == 1 else seen.channel_names
    return Entry(
        name,
        verdicts=tuple(zip(names, seen.judgement.channels, strict=True)),
        remarks=seen.remarks,
        unit=seen.unit,
        figure=figure.draw(seen, channel),
        **_history(made, warnings),
    )


def combined(channels: Sequence[Entry]) -> Entry:
    """One entry for the channels of an image that were judged one by one."""
    if len(channels) == 1:
        return channels[0]
    return Entry(
        ", ".join(_once(entry.name for entry in channels)),
        warnings=_once(text for entry in channels for text in entry.warnings),
        verdicts=tuple(one for entry in channels for one in entry.verdicts),
        remarks=_once(text for entry in channels for text in entry.remarks),
        unit=channels[0].unit,
        figure=figure.stacked([entry.figure for entry in channels if entry.figure]),
        methods=" ".join(_once(entry.methods for entry in channels)),
        recipe="\n".join(_once(entry.recipe for entry in channels)),
    )


def _once(texts: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(filter(None, texts)))


def _history(made: Any, warnings: Iterable[str]) -> dict[str, Any]:
    apart = made.get("channels") if isinstance(made, dict) else None
    chains = [record.steps_of(one) for one in (apart if isinstance(apart, list) else [made])]
    steps = [step for chain in chains for step in chain]
    said = [str(text) for step in steps for text in step.get("warnings", ())] + list(warnings)
    if any(step.get("converged") is False for step in steps) and "converge" not in " ".join(said):
        said.append("The solver did not converge, so the result may be poor.")
    if any((step.get("recipe") or {}).get("grain") for step in steps):
        said.append("The filled pixels are synthetic: their texture was made up, to look natural.")
    return {
        "warnings": tuple(dict.fromkeys(said)),
        "methods": methods.paragraph(made),
        "recipe": "\n".join(_once(map(_recipe, chains))),
    }


def _recipe(steps: Sequence[Mapping[str, Any]]) -> str:
    """As it was run, with the optics that it took from the file. It can be run again."""
    recipes = [one for step in steps if (one := step.get("recipe"))]
    try:
        return Recipe(steps=recipes).to_json() if recipes else ""
    except ValueError:  # of a later release, perhaps
        return json.dumps(recipes, ensure_ascii=False)
