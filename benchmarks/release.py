"""The released code, from the repository's own history, and processes that run either tree."""

import compileall
import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

COMMIT = "f671a22"
CURRENT = "this tree"
ROOT = Path(__file__).parents[1].resolve()


@contextlib.contextmanager
def trees() -> Iterator[dict[str, Path]]:
    """Give the folders to import pmsym from: this one and, if git has it, the release's."""
    with tempfile.TemporaryDirectory() as folder:
        found = {CURRENT: ROOT}
        try:
            archive = subprocess.check_output(["git", "archive", COMMIT, "pmsym"], cwd=ROOT)
        except (OSError, subprocess.CalledProcessError):
            print(f"git cannot give {COMMIT}, so nothing is compared with it.", file=sys.stderr)
        else:
            subprocess.run(["tar", "-xf", "-", "-C", folder], input=archive, check=True)
            found[COMMIT] = Path(folder)
        for tree in found.values():
            compileall.compile_dir(tree / "pmsym", quiet=1)
        yield found


def environment(tree: Path, caches: Path | None = None) -> dict[str, str]:
    """Give the variables with which Python imports pmsym from `tree`, and compiles to `caches`."""
    # Without a safe path, the working folder's pmsym would come first.
    variables = {**os.environ, "PYTHONPATH": str(tree), "PYTHONSAFEPATH": "1"}
    if caches:
        flags = [os.environ.get("PYTENSOR_FLAGS"), f"base_compiledir={caches / 'pytensor'}"]
        variables["PYTENSOR_FLAGS"] = ",".join(filter(None, flags))
        variables["NUMBA_CACHE_DIR"] = str(caches / "numba")
    return variables
