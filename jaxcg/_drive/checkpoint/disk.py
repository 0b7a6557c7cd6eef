"""What a checkpoint needs of the file system: durability, a lock, and a path fit for Orbax."""

import contextlib
import errno
import hashlib
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

_PLAIN = re.compile(r"[\w./ =,+@~-]*")  # Orbax reads some other characters as patterns or slashes
_CANNOT_SYNC = errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF, errno.EACCES


def checksum(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def sync(path: Path) -> None:
    """Force a file, or a directory's entries, to disk. Some file systems cannot."""
    try:
        with _opened(path, os.O_RDONLY if path.is_dir() else os.O_RDWR) as descriptor:
            os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise


def make_directory(path: Path) -> None:
    missing = [folder for folder in (path, *path.parents) if not folder.exists()]
    path.mkdir(parents=True, exist_ok=True)
    for folder in missing:
        sync(folder.parent)


@contextlib.contextmanager
def lock(directory: Path) -> Iterator[bool]:
    """Whether another run holds it. The system releases it if the process dies."""
    import filelock

    with contextlib.ExitStack() as stack:
        taken, file = False, directory / "jaxcg.lock"
        try:
            stack.enter_context(filelock.FileLock(file, timeout=0))
            stack.callback(_discard, file)
        except OSError as error:  # a directory that cannot be written to can still be read
            taken = isinstance(error, filelock.Timeout)
        yield taken


def _discard(file: Path) -> None:
    """Windows refuses while the lock is held, and there the library deletes the file itself."""
    with contextlib.suppress(OSError):
        file.unlink()


@contextlib.contextmanager
def plain_name(directory: Path) -> Iterator[Path]:
    """The directory itself, or a link to it whose path has no special characters."""
    if _PLAIN.fullmatch(directory.as_posix().removeprefix(directory.drive)):
        yield directory
        return
    with tempfile.TemporaryDirectory(prefix="jaxcg-") as folder:
        link = Path(folder, "checkpoint")
        link.symlink_to(directory, target_is_directory=True)
        yield link


@contextlib.contextmanager
def _opened(path: Path, flags: int) -> Iterator[int]:
    descriptor = os.open(path, flags)
    try:
        yield descriptor
    finally:
        os.close(descriptor)
