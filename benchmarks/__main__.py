"""Measure everything, and write it to ``results.json`` and into the docs."""

import json
import platform
import re
import sys
from importlib.metadata import version
from pathlib import Path

import loky

from benchmarks import commands, kernels, samplers, tables
from pmsym._parallel import available_cores

HERE = Path(__file__).parent
SIGMAS = (1e-3, 1e-8)


def machine() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    packages = ", ".join(f"{name} {version(name)}" for name in ("pymc", "numba", "nutpie"))
    processor = found.group(1) if found else platform.processor()
    return (
        f"Machine: {processor}, {available_cores()} cores.\nPython {platform.python_version()}, "
        f"{packages}."
    )


def main(peer: str) -> None:
    results = {"machine": machine(), "kernels": kernels.measure(), **commands.measure()}
    results["share"] = {str(sigma): samplers.kernel_share(sigma) for sigma in SIGMAS}
    # Each run has a core to itself, and two run at a time.
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    with loky.ProcessPoolExecutor(min(2, available_cores()), env=threads) as pool:
        jobs = [
            pool.submit(samplers.measure, name, sigma, peer)
            for name in samplers.SAMPLERS
            for sigma in SIGMAS
        ]
        results["samplers"] = [job.result() for job in jobs]
    (HERE / "results.json").write_text(json.dumps(results, indent=1) + "\n")
    tables.write(results, HERE.parent / "docs" / "benchmarks.md")
    print("Wrote docs/benchmarks.md. Run make figures to redraw its plot.")


if __name__ == "__main__":
    main(sys.argv[1])
