"""Reading a save that release 0.1.0 wrote under a path with brackets or a backslash.

Each process wrote its arrays, but Orbax took the path for a pattern and left out the index that
joins them. It also wrote them where the path leads if each backslash is a slash. A temporary view
joins those parts, so the save itself is not touched.
"""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_INDEX, _PART = "manifest.ocdbt", "ocdbt.process_"


def is_unjoined(folder: Path) -> bool:
    return not (folder / _INDEX).exists()


@contextlib.contextmanager
def joined(folder: Path) -> Iterator[Path]:
    import tensorstore

    def database(path: Path) -> Any:
        base = {"driver": "file", "path": f"{path.as_posix()}/"}
        return tensorstore.KvStore.open({"driver": "ocdbt", "base": base}).result()

    stray = Path(folder.as_posix().replace("\\", "/") + ".orbax-checkpoint-tmp")
    places = (stray, folder) if "\\" in folder.as_posix() and stray.is_dir() else (folder,)
    entries = {entry.name: entry for place in places for entry in place.iterdir()}
    parts = [name for name in entries if name.startswith(_PART)]
    if not parts:
        raise ValueError(
            f"The checkpoint in {folder.parent} holds no arrays. Release 0.1.0 may have left them "
            f"in {stray}. Restore that, or give another directory to start afresh."
        )
    with tempfile.TemporaryDirectory(prefix="jaxcg-") as temporary:
        view = Path(temporary, folder.name)
        view.mkdir()
        for name, entry in entries.items():
            (view / name).symlink_to(entry, target_is_directory=entry.is_dir())
        whole = database(view)
        for part in (database(view / name) for name in parts):
            for key in part.list().result():
                whole[key] = part[key]
        yield view
