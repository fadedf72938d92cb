"""Run jobs one after the other, past failures, and skip the ones that are done."""

from __future__ import annotations

import hashlib
import json
import os
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_kreg import __version__, files
from napari_kreg.cli.console import Bar, Console
from napari_kreg.cli.jobs import Assignment

# Computes a job, hands its image to the given function to be saved, and returns a remark.
Save = Callable[[files.ImageFile], None]
Work = Callable[[Assignment, Bar, Save], str]

_FLAGS_THAT_SHAPE_OUTPUTS = ("command", "axes", "channel_axis", "series", "dtype", "compress")


def run_jobs(
    jobs: list[Assignment],
    work: Work,
    *,
    settings: dict[str, Any],
    flags: dict[str, Any],
    resume: bool,
    console: Console,
) -> int:
    """Return the exit code. An output is done if it was made from these `settings` and inputs."""
    settings = {**settings, "flags": [flags.get(name) for name in _FLAGS_THAT_SHAPE_OUTPUTS]}
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()
    counts: Counter[str] = Counter()
    with console.bar(shown=len(jobs) > 1) as overall:
        for number, job in enumerate(jobs):
            overall(f"File {number + 1} of {len(jobs)}", number / len(jobs))
            try:
                fingerprint = _fingerprint(job, digest)
                if _is_done(job, fingerprint, flags, resume):
                    console.say(f"{job.target} is already done")
                    counts["already done"] += 1
                    continue
                _run(job, work, fingerprint, flags, console)
                counts["written"] += 1
            except Exception as error:  # whatever one file does, the others get their turn
                console.error(error, job.source.name)
                counts["failed"] += 1
    if len(jobs) > 1:
        outcomes = ("written", "already done", "failed")
        console.say(", ".join(f"{counts[outcome]} {outcome}" for outcome in outcomes))
    return 1 if counts["failed"] else 0


def _run(
    job: Assignment, work: Work, fingerprint: str, flags: dict[str, Any], console: Console
) -> None:
    start = time.perf_counter()
    with console.warnings_about(job.source.name), console.bar() as bar:

        def report(stage: str, fraction: float) -> None:
            bar(f"{job.source.name}: {stage}", fraction)

        def save(image: files.ImageFile) -> None:
            origin = {"version": __version__, "source": job.source.name, "job": fingerprint}
            compressed = image.compressed if flags["compress"] is None else flags["compress"]
            stage = "Restoring tiles" if image.is_lazy else "Writing"
            report(stage, 0)
            files.write_image(
                replace(image, record=origin | (image.record or {}), compressed=compressed),
                job.target,
                overwrite=flags["overwrite"] or flags["update"],
                report=lambda fraction: report(stage, fraction),
            )

        remark = work(job, report, save)
    console.say(
        f"{job.source} -> {job.target} ({time.perf_counter() - start:.1f} s) {remark}".strip()
    )


def _is_done(job: Assignment, fingerprint: str, flags: dict[str, Any], resume: bool) -> bool:
    if flags["overwrite"] or not os.path.lexists(job.target):
        return False
    if not (resume or flags["update"]):
        raise FileExistsError(f"{job.target} exists; add --overwrite to replace it.")
    if files.read_record(job.target).get("job") == fingerprint:
        return True
    if flags["update"]:
        return False
    raise FileExistsError(
        f"{job.target} exists, but was made from other inputs or settings; add --update or "
        "--overwrite to replace it."
    )


def _fingerprint(job: Assignment, settings_digest: str) -> str:
    """Changes when a setting does, or the size or the date of an input: no pixel is read."""
    digest = hashlib.sha256(settings_digest.encode())
    if not job.source.exists():
        raise FileNotFoundError(f"{job.source} does not exist.")
    paths = [("source", path) for path in job.planes or [job.source]]
    for role, path in [*paths, *((flag, job.companion(flag)) for flag in job.companions)]:
        if path is not None:
            digest.update(repr((role, path.name, _stamps(path))).encode())
    return digest.hexdigest()[:16]


def _stamps(path: Path) -> list[tuple[int, int]]:
    parts = path.rglob("*") if path.is_dir() else files.members(path)
    # A companion is left out, as it was when earlier releases stamped their outputs.
    states = [p.stat() for p in parts if p.is_file() and p not in files.companions(path)]
    return sorted((state.st_size, state.st_mtime_ns) for state in states)
