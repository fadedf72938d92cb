"""Decide which files are read and written, before anything is computed."""

import glob
from collections.abc import Callable, Sequence
from pathlib import Path

from napari_kreg import files
from napari_kreg.batch.orders import Assignment, Orders, UsageError, mask_path
from napari_kreg.files.formats import OUTPUT_FORMATS

_MOST_NAMED = 20
_WRITTEN = ", ".join(f".{name}" for name in OUTPUT_FORMATS)


def plan(
    orders: Orders, warn: Callable[[str], None], also_written: Sequence[Path] = ()
) -> list[Assignment]:
    given, helpers = orders.companions, [*orders.companions.values(), *orders.helpers]
    helpers += [orders.recipe] if orders.recipe else []
    for flag, path in given.items():
        if not path.exists():
            raise UsageError(f"The {flag} {path} does not exist.")
    sources = sources_of(orders.inputs, helpers)
    _name_what_is_passed_over(orders, helpers, warn)
    stacks: dict[Path, tuple[Path, ...]] = {}
    if orders.stack:
        for folder in dict.fromkeys(source.absolute().parent for source in sources):
            stacks[folder] = tuple(s for s in sources if s.absolute().parent == folder)
        sources = list(stacks)
    candidates = {flag: _by_stem(path) for flag, path in given.items() if files.is_folder(path)}
    companions = {source: given | _matches(source, candidates) for source in sources}
    taken = {path for found in companions.values() for path in found.values()}
    sources = [s for s in sources if s not in taken] or sources

    output = Path(orders.output).expanduser()
    batch = orders.is_batch
    if not batch:
        if len(sources) > 1:
            raise UsageError(f"There are {len(sources)} inputs, so -o must name a folder.")
        if files.split_name(output)[1].lower() not in ("", *files.WRITABLE_SUFFIXES):
            raise UsageError(f"{files.split_name(output)[1]} cannot be written; use {_WRITTEN}.")
        if orders.format:
            raise UsageError("--format is for an output folder; a file's suffix sets its format.")
    elif output.exists() and not output.is_dir():
        raise UsageError(f"{output} is neither a folder nor of a type that can be written.")
    elif output.suffix[1:].isalpha() and not (output.is_dir() or orders.output[-1] in "/\\"):
        raise UsageError(
            f"{output.suffix} cannot be written; use {_WRITTEN}, or end a folder's name with a "
            "slash."
        )
    suffix, jobs = f".{orders.format}" if orders.format else ".tif" if stacks else None, []
    for source in sources:
        target = output / _name(source, suffix) if batch else output
        mask = mask_path(target, is_batch=batch) if orders.save_mask else None
        jobs.append(Assignment(source, target, companions[source], stacks.get(source, ()), mask))
    planes = [plane for stack in stacks.values() for plane in stack]
    read = [part for path in {*sources, *planes, *taken, *helpers} for part in files.members(path)]
    written = [path for job in jobs for path in (job.target, *files.companions(job.target))]
    masks = {job.source: job.mask_target for job in jobs if job.mask_target}
    _guard(read, [*written, *masks.values(), *filter(None, [orders.report])])
    if also_written:  # saving a recipe again, unchanged, is allowed
        _guard([path for path in read if path != orders.recipe], list(also_written))
    _require_distinct({job.source: job.target for job in jobs})
    _require_distinct(masks)
    return jobs


def sources_of(patterns: list[str], helpers: list[Path]) -> list[Path]:
    left_out = {path.resolve() for path in helpers}
    sources: dict[Path, Path] = {}
    for pattern in patterns:
        path = Path(pattern).expanduser()
        found = [path]
        if files.is_folder(path):
            found = [image for image in files.images_in(path) if image.resolve() not in left_out]
            if not found:
                others = sorted(p.name for p in path.iterdir() if not p.name.startswith("."))
                only = f", only {_listed(others)}" if others else ""
                advice = files.install_advice(path.iterdir())
                raise UsageError(
                    f"{path} holds no images of a type that can be read{only}. {advice}".strip()
                )
        elif not path.exists():  # Windows shells leave wildcards to the program
            root = next(filter(Path.exists, path.parents), Path())  # its name may have brackets
            matches = glob.glob(str(path.relative_to(root)), root_dir=root)
            found = [root / match for match in sorted(matches)] or found
        for source in found:
            sources.setdefault(source.absolute(), source)
    return list(sources.values())


def _name_what_is_passed_over(
    orders: Orders, helpers: list[Path], warn: Callable[[str], None]
) -> None:
    folders = [Path(pattern).expanduser() for pattern in orders.inputs]
    known = {path.resolve() for path in (*helpers, *folders, Path(orders.output).expanduser())}
    for folder in filter(files.is_folder, folders):
        beside = {path for image in files.images_in(folder) for path in files.companions(image)}
        names = [
            path.name + "/" * path.is_dir()
            for path in sorted(folder.iterdir())
            if not (path.name.startswith(".") or files.is_image(path) or path in beside)
            and path.resolve() not in known
        ]
        if names:
            skipped = f"Skipped in {folder}, as no images that can be read: {_listed(names)}."
            warn(f"{skipped} {files.install_advice(map(Path, names))}".strip())


def _listed(names: list[str]) -> str:
    """All names, but of many with one suffix only the first few."""
    by_suffix: dict[str, list[str]] = {}
    for name in names:
        by_suffix.setdefault(Path(name).suffix.lower(), []).append(name)
    return ", ".join(
        ", ".join(alike[:_MOST_NAMED])
        + f" and {len(alike) - _MOST_NAMED} more like them" * (len(alike) > _MOST_NAMED)
        for alike in by_suffix.values()
    )


def _by_stem(folder: Path) -> dict[str, list[Path]]:
    stems: dict[str, list[Path]] = {}
    for path in files.images_in(folder):
        stems.setdefault(files.split_name(path)[0].casefold(), []).append(path)
    return stems


def _matches(source: Path, candidates: dict[str, dict[str, list[Path]]]) -> dict[str, Path]:
    stem = files.split_name(source)[0].casefold()
    matches = {}
    for flag, by_stem in candidates.items():
        names = (stem, f"{stem}_{flag}", f"{stem}-{flag}")
        named = [p for n in names for p in by_stem.get(n, ()) if p.resolve() != source.resolve()]
        if len(named) == 1:
            matches[flag] = named[0]
    return matches


def _name(source: Path, suffix: str | None) -> str:
    stem, own = files.split_name(source)
    if own and own.lower() not in files.WRITABLE_SUFFIXES:
        own = ".tif" if own.lower() in (".jpg", ".jpeg") else ".ome.tif"
    return stem + (suffix or own or ".zarr")


def _guard(inputs: list[Path], outputs: list[Path]) -> None:
    if harmful := files.harmful_outputs(inputs, outputs):
        raise UsageError(
            f"{harmful[0]} would be written over or into an input; choose another output."
        )


def _require_distinct(targets: dict[Path, Path]) -> None:
    names: dict[str, Path] = {}
    for source, target in targets.items():
        if (other := names.setdefault(target.name.casefold(), source)) != source:
            raise UsageError(
                f"{other} and {source} would both be written to {target}; run them into "
                "separate folders."
            )
