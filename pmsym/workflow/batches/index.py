"""The index of a batch: which fits its folder holds, and so which seed and file each fit gets.

A fit is saved as ``STEM-DIGEST.nc``, where the digest is a hash of all that decides the answer: the
data, the settings and the seed. Its *record*, ``STEM-DIGEST.json``, holds its report, its
`identity`, and a `checksum` of both files.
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


def seed_at(batch_seed: int, position: int) -> int:
    """The default seed of the sequence at a position in the batch."""
    return int(np.random.default_rng([batch_seed, position]).integers(2**31))


class Entry:
    """One sequence with its settings, as the index hashes them.

    The hashed bytes are part of the format: if they change, no saved batch can resume.
    """

    def __init__(self, name: Any, numbers: np.ndarray, settings: tuple[Any, ...]) -> None:
        self.stem = re.sub(r"[^\w-]+", "_", Path(str(name)).stem)[:50]
        self._settings = repr(settings)
        self._symbols = hashlib.sha256(numbers.tobytes())

    def digest(self, seed: int | str) -> str:
        """Twelve hex digits of the SHA-256 of the data, then the text of ``(seed, *settings)``."""
        digest = self._symbols.copy()
        digest.update(f"({seed}, {self._settings[1:]}".encode())
        return digest.hexdigest()[:12]

    def identity(self, batch_seed: int) -> str:
        """A digest that does not depend on the sequence's position in its batch."""
        return self.digest(f"batch {batch_seed}")


def assign(folder: Path, batch_seed: int, entries: Mapping[int, Entry]) -> dict[int, Slot]:
    """The seed and the file of the entry at each position.

    An entry keeps those of an earlier run, if it had one. Any other gets the default seed of its
    position, or a spare one if an entry that has moved holds that.
    """
    by_identity: dict[str, list[Slot]] = defaultdict(list)
    without_identity: list[Slot] = []
    for path in sorted(folder.glob("*-*.json")):
        record = _read(path)
        if isinstance(record.get("seed"), int):
            fit = record["seed"], path.with_suffix(".nc")
            if "identity" in record:
                by_identity[str(record["identity"])].append(fit)
            else:
                without_identity.append(fit)
    # A record without an identity is known by its file's digest, and by a seed of this batch.
    n_positions = max(entries, default=0) + 1 + len(without_identity) if without_identity else 0
    seeds = {seed_at(batch_seed, position) for position in range(n_positions)}
    digests = [(fit, fit[1].stem[-12:]) for fit in without_identity if fit[0] in seeds]

    candidates = []
    for position, entry in entries.items():
        default_seed = seed_at(batch_seed, position)
        older = [fit for fit, digest in digests if entry.digest(fit[0]) == digest]
        for seed, path in by_identity[entry.identity(batch_seed)] + older:
            # Among identical sequences, a file goes first to the one of the same name, and then to
            # the one at its old position.
            renamed = path.stem[:-13] != entry.stem
            moved = seed != default_seed
            candidates.append((renamed, moved, position, seed, path))
    chosen: dict[int, Slot] = {}
    taken = set()
    for *_, position, seed, path in sorted(candidates):
        if position not in chosen and seed not in taken:
            chosen[position] = seed, path
            taken.add(seed)

    spare = (seed_at(batch_seed, k) for k in itertools.count(max(entries, default=0) + 1))
    for position, entry in entries.items():
        if position not in chosen:
            offered: Iterator[int] = itertools.chain([seed_at(batch_seed, position)], spare)
            seed = next(seed for seed in offered if seed not in taken)
            chosen[position] = seed, folder / f"{entry.stem}-{entry.digest(seed)}.nc"
    return chosen


def report_of(result: Result) -> Report:
    """A fit's report in a batch: `Result.to_dict`, with the seed."""
    return {**result.to_dict(), "seed": result.seed}


def record(path: Path, report: Report, identity: str) -> Report:
    """Write the record of a saved fit, and return its report with the file's name."""
    report = {**report, "saved": path.name}
    stamps = {"identity": identity, "checksum": _checksum(path, report)}
    with replacing(path.with_suffix(".json")) as scratch:
        scratch.write_text(json.dumps(report | stamps))
    return report


def finished(path: Path, seed: int, identity: str) -> Report | None:
    """The report of the fit saved at `path`; None if it is missing, damaged or of another seed."""
    report = _read(path.with_suffix(".json"))
    checksum = report.pop("checksum", None)
    report.pop("identity", None)
    with contextlib.suppress(OSError, ValueError):
        if checksum == _checksum(path, report):
            return report
        # The record is lost or old, or the file has changed. Loading is slower, and settles it.
        if (result := load(path)).seed == seed:
            return record(path, report_of(result), identity)
    return None


def _read(path: Path) -> Report:
    """The contents of a record; empty if it cannot be read."""
    with contextlib.suppress(OSError, ValueError):
        if isinstance(contents := json.loads(path.read_text()), dict):
            return contents
    return {}


def _checksum(path: Path, report: Report) -> str:
    with open(path, "rb") as file:
        digest = hashlib.file_digest(file, "sha256")
    digest.update(json.dumps(report).encode())
    return digest.hexdigest()
