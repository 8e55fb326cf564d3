"""What a batch's folder holds already, and so which seed and which file each fit gets.

A fit is saved as ``STEM-DIGEST.nc``, where the digest covers all that decides the answer. Its
record, ``STEM-DIGEST.json``, holds its report, its `identity`, and a `checksum` of both files.
"""

import contextlib
import hashlib
import itertools
import json
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pmsym._common import replacing
from pmsym.results.result import Result
from pmsym.results.saving import load

Report = dict[str, Any]
#: A fit's seed and its file.
Slot = tuple[int, Path]


def seed_at(batch_seed: int, place: int) -> int:
    """Give the seed of the sequence at a place in the batch."""
    return int(np.random.default_rng([batch_seed, place]).integers(2**31))


class Entry:
    """A sequence with its settings. To change its digests is to refit every folder there is."""

    def __init__(self, name: Any, numbers: np.ndarray, settings: tuple[Any, ...]) -> None:
        self.stem = re.sub(r"[^\w-]+", "_", Path(str(name)).stem)[:50]
        self._settings = repr(settings)
        self._symbols = hashlib.sha256(numbers.tobytes())

    def digest(self, seed: int | str) -> str:
        """Digest the symbols, the settings and a seed."""
        digest = self._symbols.copy()
        digest.update(f"({seed}, {self._settings[1:]}".encode())
        return digest.hexdigest()[:12]

    def identity(self, batch_seed: int) -> str:
        """Digest what stays the same when the sequence moves within its batch."""
        return self.digest(f"batch {batch_seed}")


def assign(folder: Path, batch_seed: int, entries: Mapping[int, Entry]) -> dict[int, Slot]:
    """Give the entry at each place its seed and its file: those of an earlier run, if it had one.

    Any other has the seed of its place, or a spare one if an entry that has moved holds that.
    """
    known: dict[str, list[Slot]] = defaultdict(list)
    nameless: list[Slot] = []
    for path in sorted(folder.glob("*-*.json")):
        record = _read(path)
        if isinstance(record.get("seed"), int):
            fit = record["seed"], path.with_suffix(".nc")
            (known[str(record["identity"])] if "identity" in record else nameless).append(fit)
    # A record without an identity is known by its file's digest, and by a seed of this batch.
    places = max(entries, default=0) + 1 + len(nameless) if nameless else 0
    seeds = {seed_at(batch_seed, place) for place in range(places)}
    digests = [(fit, fit[1].stem[-12:]) for fit in nameless if fit[0] in seeds]

    candidates = []
    for place, entry in entries.items():
        own = seed_at(batch_seed, place)
        older = [fit for fit, digest in digests if entry.digest(fit[0]) == digest]
        for seed, path in known[entry.identity(batch_seed)] + older:
            # Among equal sequences, a file goes first to its namesake, then to its old place.
            candidates.append((path.stem[:-13] != entry.stem, seed != own, place, seed, path))
    chosen: dict[int, Slot] = {}
    taken = set()
    for *_, place, seed, path in sorted(candidates):
        if place not in chosen and seed not in taken:
            chosen[place] = seed, path
            taken.add(seed)

    spare = (seed_at(batch_seed, k) for k in itertools.count(max(entries, default=0) + 1))
    for place, entry in entries.items():
        if place not in chosen:
            offered: Iterator[int] = itertools.chain([seed_at(batch_seed, place)], spare)
            seed = next(seed for seed in offered if seed not in taken)
            chosen[place] = seed, folder / f"{entry.stem}-{entry.digest(seed)}.nc"
    return chosen


def report_of(result: Result) -> Report:
    """Give what a batch tells of a fit."""
    return {**result.to_dict(), "seed": result.seed}


def record(path: Path, report: Report, identity: str) -> Report:
    """Write the record of a saved fit, and give its report with the file's name."""
    report = {**report, "saved": path.name}
    stamps = {"identity": identity, "checksum": _checksum(path, report)}
    with replacing(path.with_suffix(".json")) as scratch:
        scratch.write_text(json.dumps(report | stamps))
    return report


def finished(path: Path, seed: int, identity: str) -> Report | None:
    """Give the report of the fit that is saved at `path`, if it is there and whole."""
    report = _read(path.with_suffix(".json"))
    checksum, _ = report.pop("checksum", None), report.pop("identity", None)
    with contextlib.suppress(OSError, ValueError):
        if checksum == _checksum(path, report):
            return report
        # The record is lost or old, or the file has changed. Loading is slower, and settles it.
        if (result := load(path)).seed == seed:
            return record(path, report_of(result), identity)
    return None


def _read(path: Path) -> Report:
    with contextlib.suppress(OSError, ValueError):
        if isinstance(found := json.loads(path.read_text()), dict):
            return found
    return {}


def _checksum(path: Path, report: Report) -> str:
    with open(path, "rb") as file:
        digest = hashlib.file_digest(file, "sha256")
    digest.update(json.dumps(report).encode())
    return digest.hexdigest()
