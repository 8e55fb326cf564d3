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
    likelihoods,
    panel,
    peers,
    several,
    state_space,
    tables,
    value_lengths,
    values,
)
from benchmarks.timing import quieten
from pmsym._common.parallel import available_cores

RESULTS = Path(__file__).with_name("results.json")
#: Each section takes the peer's interpreter, and gives its figures.
SECTIONS: dict[str, Callable[[str], Any]] = {
    "panel": lambda peer: panel.measure(),
    "commands": lambda peer: commands.measure(),
    "checks": lambda peer: checks.measure(),
    "likelihoods": lambda peer: likelihoods.measure(),
    "peers": peers.measure,
    "custom": lambda peer: custom_map.measure(),
    "values": values.measure,
    "states": lambda peer: state_space.measure(),
    "learned": lambda peer: learned.measure(),
    "several": lambda peer: several.measure(),
    "lengths": lambda peer: lengths.measure(),
    "value-lengths": lambda peer: value_lengths.measure(),
    "batches": lambda peer: batches.measure(),
    "kernels": lambda peer: kernels.measure(),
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


def record(section: str, figures: Any) -> None:
    """Replace one section's figures in the results, and write the tables again."""
    results = json.loads(RESULTS.read_text()) | {"machine": machine(), section: figures}
    RESULTS.write_text(json.dumps(results, indent=1) + "\n")
    tables.write(results)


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
        try:
            record(name, SECTIONS[name](given.peer))
        except Exception:  # No other section depends on this one.
            traceback.print_exc()
            failed.append(name)
        print(f"{name}: {time.perf_counter() - began:.0f} s", flush=True)
    if failed:
        print(f"These sections failed: {', '.join(failed)}.", file=sys.stderr)
    if "lengths" in (given.sections or SECTIONS):
        print("Run make figures to redraw the plot of long sequences.")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
