"""A temporary folder for ArviZ and PyTensor, where the user's home cannot be written.

On import, ArviZ 0.x writes to the user's cache folder and PyTensor to ``~/.pytensor``, and both
raise if they cannot. A fit imports them late, so it would fail after most of its work. Matplotlib
and numba cope by themselves, and also use the cache folder that is set here.
"""

import atexit
import os
import shutil
import tempfile
from pathlib import Path

from pmsym._common import replacing


def redirect_unwritable_caches() -> None:
    """Set the environment variables that move each unwritable folder. Child processes inherit them.

    Where the home is writable nothing changes, and a user's setting of PyTensor's folder prevails.
    """
    if os.name != "posix":  # On Windows both folders lie in the local application data.
        return
    home = Path(os.path.expanduser("~"))
    cache = Path(os.environ.get("XDG_CACHE_HOME") or home / ".cache")
    if not _can_write(cache / "arviz"):
        cache = _temporary_cache()
        os.environ["XDG_CACHE_HOME"] = str(cache)

    # Of PyTensor's files of settings the last prevails, whereas its flags would override them all.
    settings = cache / "pytensor" / "pytensorrc"
    listed = os.environ.get("PYTENSORRC", "~/.pytensorrc").split(os.pathsep)
    if not _can_write(home / ".pytensor") and str(settings) not in listed:
        settings.parent.mkdir(parents=True, exist_ok=True)
        escaped = str(settings.parent).replace("%", "%%")
        with replacing(settings) as scratch:
            scratch.write_text(f"[global]\nbase_compiledir = {escaped}\n")
        os.environ["PYTENSORRC"] = os.pathsep.join([str(settings), *listed])


def _can_write(folder: Path) -> bool:
    """Whether a folder is writable, or could be made."""
    nearest = next(filter(os.path.exists, [folder, *folder.parents]))
    return os.path.isdir(nearest) and os.access(nearest, os.W_OK | os.X_OK)


def _temporary_cache() -> Path:
    """Make a private folder that lasts until the process exits."""
    try:
        folder = tempfile.mkdtemp(prefix="pmsym-")
    except OSError as error:
        raise OSError(
            "ArviZ and PyTensor need a folder to write in, but neither the home folder nor a "
            "temporary one is writable. Set HOME or TMPDIR to a folder that is."
        ) from error
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
