"""Write files so that a failure, such as a full disk, leaves the earlier ones as they were."""

from __future__ import annotations

import errno
import os
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path


def write_all(files: Mapping[Path, bytes]) -> None:
    """Write all the files or none.

    Each is first written to a temporary folder beside its destination, and then moved into place.
    If any step fails, the earlier files are restored. As with `open`, a link is followed, an
    earlier file keeps its permissions, and one that is read-only is refused.
    """
    stages: dict[Path, Path] = {}
    moved: list[Path] = []
    try:
        for path, content in files.items():
            if path.exists() and not path.is_file():  # a pipe or a device is not to be replaced
                path.write_bytes(content)
                continue
            destination = path.resolve()
            try:
                stage = Path(tempfile.mkdtemp(prefix=".skcount-", dir=destination.parent))
                stages[destination] = stage
                _prepare(destination, content, stage)
            except OSError as error:  # name the user's file, and not the temporary one
                raise OSError(error.errno, error.strerror, str(path)) from None
        for destination, stage in stages.items():
            (stage / "new").replace(destination)
            moved.append(destination)
    except BaseException:
        for destination in moved:
            if (old := stages[destination] / "old").exists():
                old.replace(destination)
            else:
                destination.unlink()
        raise
    finally:
        for stage in stages.values():
            shutil.rmtree(stage, ignore_errors=True)


def _prepare(destination: Path, content: bytes, stage: Path) -> None:
    """Put the ``new`` file in the folder ``stage``, and any earlier one there as ``old``."""
    with (stage / "new").open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())  # some file systems report a full disk only here
    if not destination.exists():
        return
    if not os.access(destination, os.W_OK):
        raise OSError(errno.EACCES, os.strerror(errno.EACCES))
    shutil.copymode(destination, stage / "new")
    shutil.copy2(destination, stage / "old")
