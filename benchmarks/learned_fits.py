"""Time the learned fits of whichever pmsym is on the path, on one core.

``python learned_fits.py SERIES.npz`` prints a line of JSON for each series in the file. It uses
only public names, so that it can time an earlier release too.
"""

import json
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import pmsym


def _timed(name: str, data: Any, **options: Any) -> None:
    began = time.process_time()
    result = pmsym.estimate(data, 1, cores=1, **options)
    row = {"name": name, "n": len(data), "seconds": time.process_time() - began}
    row["converged"] = all(notice["code"] != "not-converged" for notice in result.warnings)
    row["exponent"] = [result.derived["lyapunov"][key] for key in ("median", "lower", "upper")]
    print(json.dumps(row), flush=True)


def main() -> None:
    warnings.simplefilter("ignore")
    series = dict(np.load(sys.argv[1]))
    brief = {"map": pmsym.LearnedMap(), "draws": 4, "tune": 4}
    _timed("first", next(iter(series.values()))[:20], **brief)
    for name, data in series.items():
        _timed(name, data, map=pmsym.LearnedMap())
    paper = pmsym.read_symbols(Path(pmsym.__file__).with_name("data") / "paper_symbols.txt")
    for name in ("first paper", "paper"):
        _timed(name, paper)


if __name__ == "__main__":
    main()
