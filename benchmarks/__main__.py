"""Measure the named sections, and write each to ``results.json`` and into the docs as it ends."""

import argparse
import json
import platform
import re
import shutil
import sys
import time
import traceback
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

from benchmarks import (
    batches,
    checks,
    commands,
    custom_map,
    kernels,
    learned,
    lengths,
    noisy,
    peers,
    samplers,
    state_space,
    tables,
    value_lengths,
    values,
)
from benchmarks.timing import quieten
from pmsym._common.parallel import available_cores

RESULTS = Path(__file__).with_name("results.json")
PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
#: Each part of a section takes the peer's interpreter, and gives figures by their tables' names.
SECTIONS: dict[str, list[Callable[[str], dict[str, Any]]]] = {
    "kernels": [
        lambda peer: {"kernels": kernels.measure()},
        lambda peer: {"noisy": noisy.measure()},
        lambda peer: {"custom": custom_map.measure()},
    ],
    "commands": [
        lambda peer: {"fits": commands.paper_fits()},
        lambda peer: {"cases": commands.other_cases()},
    ],
    "checks": [lambda peer: {"checks": checks.measure()}],
    "samplers": [lambda peer: {"samplers": samplers.measure()}],
    "values": [
        lambda peer: {"values": values.measure(peer)},
        lambda peer: {"value lengths": value_lengths.measure()},
    ],
    "states": [lambda peer: {"states": state_space.measure()}],
    "learned": [lambda peer: {"learned": learned.measure()}],
    "batches": [lambda peer: {"batches": batches.measure()}],
    "peers": [lambda peer: {"peers": peers.measure(peer)}],
    "lengths": [lambda peer: {"lengths": lengths.measure()}],
}


def machine() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    packages = ", ".join(f"{name} {version(name)}" for name in ("pymc", "numba", "nutpie"))
    processor = found.group(1) if found else platform.processor()
    return (
        f"Machine: {processor}, {available_cores()} cores.\nPython {platform.python_version()}, "
        f"{packages}."
    )


def record(figures: dict[str, Any]) -> None:
    """Replace these figures in the results and in the page, and leave the others as they are."""
    figures = {"machine": machine(), **figures}
    earlier = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    kept = {name: own for name, own in earlier.items() if name in tables.TABLES}
    RESULTS.write_text(json.dumps(kept | figures, indent=1) + "\n")
    tables.write(figures, PAGE)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("peer", metavar="PEER_PYTHON", help="an interpreter that has particles")
    parser.add_argument(
        "sections", metavar="SECTION", nargs="*", help=f"of {', '.join(SECTIONS)}; default: all"
    )
    given = parser.parse_args()
    if not shutil.which(given.peer):
        parser.error(f"{given.peer} is not an interpreter. Give PEER_PYTHON before the sections.")
    if unknown := [name for name in given.sections if name not in SECTIONS]:
        parser.error(f"There is no section {unknown[0]}. Choose from {', '.join(SECTIONS)}.")
    quieten()
    failed = []
    for name in given.sections or SECTIONS:
        began = time.perf_counter()
        for part in SECTIONS[name]:
            try:
                record(part(given.peer))
            except Exception:  # No other part depends on this one.
                traceback.print_exc()
                failed.append(name)
        print(f"{name}: {time.perf_counter() - began:.0f} s", flush=True)
    if failed:
        print(f"Parts of these sections failed: {', '.join(failed)}.", file=sys.stderr)
    if "lengths" in (given.sections or SECTIONS):
        print("Run make figures to redraw the plot of long sequences.")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
