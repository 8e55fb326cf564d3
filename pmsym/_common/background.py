"""A background process for one job, while this process does work that cannot be parallelised."""

import contextlib
import logging
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import cloudpickle

from pmsym._common import core_taken
from pmsym._common.processes import exit_status

Answer = TypeVar("Answer")
# A process pool would leave threads in this process, which PyMC goes on to fork.
_SCRIPT = """import gc, pathlib, pickle, sys
gc.set_threshold(50_000)
from pmsym._common.processes import exit_with_parent
exit_with_parent(int(sys.argv[2]))
path = pathlib.Path(sys.argv[1])
path.write_bytes(pickle.dumps(pickle.loads(path.read_bytes())()))"""


@contextlib.contextmanager
def in_background(job: Callable[[], Answer]) -> Iterator[Callable[[], Answer]]:
    """Run a job in another process during the block, and yield a function that awaits its answer.

    If the job fails there, that function logs why and runs it here, where an error is raised. The
    process ends with the block, or with this process if that is killed.
    """
    with contextlib.ExitStack() as stack:
        try:
            path = Path(stack.enter_context(tempfile.TemporaryDirectory()), "job")
            path.write_bytes(cloudpickle.dumps(job))
            output = stack.enter_context(open(path.with_name("output"), "w+", errors="replace"))
            process = subprocess.Popen(
                [sys.executable, "-P", "-c", _SCRIPT, path, str(os.getpid())],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env={**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            )
        except (OSError, TypeError, pickle.PicklingError) as error:
            _log_failure(str(error))
            process = None
        if process is None:
            yield job
            return
        stack.enter_context(process)
        stack.callback(process.kill)
        # Each of PyMC's processes would compile the sampler for itself, and starve this one.
        stack.enter_context(core_taken(lambda: process.poll() is None))

        def awaited() -> Answer:
            if not (status := exit_status(process)):
                return pickle.loads(path.read_bytes())
            output.seek(0)
            _log_failure(f"exit status {status}\n{output.read()}".strip())
            return job()

        yield awaited


def _log_failure(cause: str) -> None:
    logging.getLogger("pmsym").warning("A second process failed, so its work runs here: %s", cause)
