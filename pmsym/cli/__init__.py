"""The ``pmsym`` command: arguments in, report out, and no statistics."""

import atexit
import functools
import gc
import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from pmsym._common.interruption import interruptible
from pmsym.cli.arguments import parse


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 2 for bad input, and 1 if a part of a batch failed."""
    if arguments is None:
        # The process is the command's own. Imports and compilers make millions of lasting objects,
        # which the collector would search again and again, and once more at the exit.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    try:
        with interruptible():
            return _run(sys.argv[1:] if arguments is None else arguments)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (ValueError, OSError, ImportError) as error:
        print("pmsym: error:", " ".join(str(error).split()), file=sys.stderr)
        return 2
    except MemoryError:
        print("pmsym: error: Out of memory. Use fewer draws or symbols.", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("pmsym: interrupted", file=sys.stderr)
        return 130


def _run(arguments: Sequence[str]) -> int:
    options = parse(arguments)
    from pmsym._common import FitWarning

    # To show a file takes none of the compiled code that the other commands load.
    commands = importlib.import_module(
        f"pmsym.cli.{'show' if options.command == 'show' else 'commands'}"
    )
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # The report holds them.
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
        warnings.showwarning = functools.partial(_show_warning, set())
        return getattr(commands, options.command)(options)


def _show_warning(shown: set[str], message: Warning | str, *where: Any, **more: Any) -> None:
    """Print each warning once, though every column of a file may bring it."""
    if str(message) not in shown:
        shown.add(str(message))
        print("pmsym: warning:", message, file=sys.stderr)
