"""Atomic writing of files: whole, or not at all."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path to write, which takes the place of `path` only if the block succeeds.

    The new file keeps the owner and the permissions of the one that it replaces.
    """
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir() or (target.exists() and not target.is_file()):
        cause = "it is not a regular file" if target.exists() else "its folder does not exist"
        raise ValueError(
            f"Cannot write {path}: {cause}. Give a file's name in a folder that exists."
        )
    scratch = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        scratch.touch(0o600 if target.exists() else 0o666)
        yield scratch
        with open(scratch, "rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            _copy_permissions(target, scratch)
        scratch.replace(target)
    except OSError as error:
        cure = "Make room"
        if isinstance(error, PermissionError):  # Windows cannot replace a file that is open.
            cure = "Close it in any other program, check its permissions"
        failure = type(error)(
            f"Cannot write {path}: {error.strerror or error}. Any earlier file of that name is "
            f"unchanged. {cure}, or write somewhere else."
        )
        failure.errno = error.errno
        raise failure from error
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def _copy_permissions(old: Path, new: Path) -> None:
    # Only root may give a file away, and some file systems have no owners or modes.
    status = old.stat()
    if hasattr(os, "chown"):
        for user, group in ((-1, status.st_gid), (status.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(new, user, group)
    with contextlib.suppress(OSError):
        shutil.copymode(old, new)


def output_folder(path: str | os.PathLike[str]) -> Path:
    """Make a folder for results, and refuse now if nothing could be written there."""
    folder = Path(path)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe = folder / f".{uuid.uuid4().hex}"
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise ValueError(
            f"Cannot write to the folder {path}: {error.strerror}. Choose another."
        ) from None
    return folder
