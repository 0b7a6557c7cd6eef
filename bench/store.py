"""Benchmark results as JSON lines, safe to interrupt and to share between processes.

A file starts with a header: the format version, the machine, the commit and the package versions.
Each later line is one record, or a further header if a run was resumed in another environment. The
last record with a given key wins, and a line torn by a kill is ignored.
"""

import contextlib
import fcntl
import json
import os
import platform
import subprocess
from collections.abc import Callable, Iterator, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import IO, Any

FORMAT = 1
RESULTS = Path(__file__).parent / "results"
_PACKAGES = (
    "jax jaxlib numpy scipy optax optimistix jaxopt pycgdescent pymanopt jax-md sif2jax jaxcg"
)

Record = dict[str, Any]


def environment() -> Record:
    """Describe the machine and packages, with nothing that identifies a host or a user."""
    import jax

    versions = {"python": platform.python_version()}
    for package in _PACKAGES.split():
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    machine = {
        "system": f"{platform.system()} {platform.machine()}",
        "cpu": _cpu_name(),
        "cores": os.cpu_count(),
        "device": jax.devices()[0].device_kind,
    }
    return {"machine": machine, "versions": versions, "commit": _commit()}


def _commit() -> str | None:
    """It ends in "+" if the package differs from it. A copy outside git has none."""

    def git(*arguments: str) -> str:
        command = "git", "-C", str(Path(__file__).parents[1]), *arguments
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()

    with contextlib.suppress(OSError, subprocess.CalledProcessError):
        return git("rev-parse", "--short", "HEAD") + "+" * bool(git("status", "-s", "jaxcg"))
    return None


def _cpu_name() -> str:
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor()


class Store:
    """One results file. `key` names the fields that identify a record.

    >>> store = Store(path, key=("problem", "solver"))
    >>> if ("rosenbrock", "dk") not in store.records():
    ...     store.append({"problem": "rosenbrock", "solver": "dk", "cost": 412})
    """

    def __init__(self, path: str | os.PathLike[str], key: Sequence[str]) -> None:
        self.path = Path(path)
        self.key = tuple(key)
        self._header_checked = False

    def records(self) -> dict[tuple[Any, ...], Record]:
        """The newest record of each key; empty if there is no file yet."""
        return {self._key(line): line for line in self._lines() if "format" not in line}

    def header(self) -> Record | None:
        """The newest header, or None if nothing is saved."""
        return next((line for line in reversed(self._lines()) if "format" in line), None)

    def append(self, record: Mapping[str, Any]) -> None:
        """Save one record at once. NumPy and JAX values become plain ones."""
        if "format" in record or not set(self.key) <= set(record):
            raise ValueError(f"A record needs the fields {self.key}, and none named 'format'.")
        with self._locked() as file:
            text = _encode(record)
            if not self._header_checked or file.tell() == 0:
                header = {"format": FORMAT, **environment()}
                if header != self.header():
                    text = _encode(header) + text
                self._header_checked = True
            if file.tell() > 0:
                file.seek(-1, os.SEEK_END)
                if file.read(1) != b"\n":
                    text = b"\n" + text
            file.write(text)

    def discard(self, unwanted: Callable[[Record], bool]) -> None:
        """Rewrite the file without the unwanted records, superseded ones and torn lines."""
        with self._locked():
            lines = self._lines()
            newest = {self._key(line): line for line in lines if "format" not in line}
            kept, header = [], None
            for line in lines:
                if "format" in line:
                    header = line
                elif newest[self._key(line)] is line and not unwanted(line):
                    kept += [header, line] if header else [line]
                    header = None
            draft = self.path.with_suffix(".draft")
            draft.write_bytes(b"".join(map(_encode, kept)))
            draft.replace(self.path)
            self._header_checked = False

    def _key(self, record: Record) -> tuple[Any, ...]:
        return tuple(record[field] for field in self.key)

    def _lines(self) -> list[Record]:
        lines = []
        for text in self.path.read_bytes().splitlines() if self.path.exists() else []:
            with contextlib.suppress(ValueError):  # torn by a kill
                lines.append(json.loads(text))
        if lines and not (all(isinstance(line, dict) for line in lines) and "format" in lines[0]):
            raise ValueError(f"{self.path} is not a results file: it has no format header.")
        for line in lines:
            if line.get("format", FORMAT) != FORMAT:
                raise ValueError(
                    f"{self.path} has format {line['format']}, but this code reads only format "
                    f"{FORMAT}. Move the file away to start afresh."
                )
        return lines

    @contextlib.contextmanager
    def _locked(self) -> Iterator[IO[bytes]]:
        # The lock is on the directory, since `discard` replaces the file itself.
        self.path.parent.mkdir(parents=True, exist_ok=True)
        directory = os.open(self.path.parent, os.O_RDONLY)
        try:
            fcntl.flock(directory, fcntl.LOCK_EX)
            with self.path.open("a+b") as file:
                yield file
        finally:
            os.close(directory)


def _encode(line: Mapping[str, Any]) -> bytes:
    text = json.dumps(dict(line), separators=(",", ":"), default=lambda array: array.tolist())
    return text.encode() + b"\n"
