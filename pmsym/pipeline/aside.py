"""One job in a second process, while this one does work that a single core has to do."""

import contextlib
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from typing import TypeVar

import cloudpickle

from pmsym._common.parallel import core_taken

Answer = TypeVar("Answer")
# A pool would leave threads here for PyMC to fork with, and a worker that outlives a killed parent.
_SCRIPT = """import gc, pickle, sys
gc.set_threshold(50_000)
pickle.dump(pickle.load(sys.stdin.buffer)(), sys.stdout.buffer)"""


@contextlib.contextmanager
def aside(job: Callable[[], Answer]) -> Iterator[Callable[[], Answer]]:
    """Run a job in another process during the block, and give a function that awaits its answer.

    If it fails there for any reason, that function runs it here, so an error is the job's own.
    """
    with contextlib.ExitStack() as stack:
        process = None
        with contextlib.suppress(Exception):
            question, answer = (stack.enter_context(tempfile.TemporaryFile()) for _ in range(2))
            cloudpickle.dump(job, question)
            question.seek(0)
            process = subprocess.Popen(
                [sys.executable, "-P", "-c", _SCRIPT],
                stdin=question,
                stdout=answer,
                stderr=subprocess.DEVNULL,
                env={**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            # Each of PyMC's processes would compile the sampler for itself, and starve this one.
            stack.enter_context(core_taken(lambda: process is not None and process.poll() is None))

        def awaited() -> Answer:
            if process and process.wait() == 0:
                answer.seek(0)
                with contextlib.suppress(Exception):  # The job printed something.
                    return pickle.load(answer)
            return job()

        yield awaited
