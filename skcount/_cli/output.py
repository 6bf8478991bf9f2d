"""Write the results, all of them or none."""

from __future__ import annotations

import csv
import re
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

_FORMULA = re.compile(r"\s*[-+=@\uff1d\uff0b\uff0d\uff20]|[\t\r]")
_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")


def _inert(value: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    is_formula = isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value)
    return f"'{value}" if is_formula else value


def csv_bytes(table: pd.DataFrame) -> bytes:
    """With the mark by which Excel knows UTF-8."""
    texts = [name for name in table if table[name].dtype.kind == "O"]
    safe = table.assign(**{name: table[name].astype(object).map(_inert) for name in texts})
    text = safe.rename(columns=_inert).to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC)
    return str(text).encode("utf-8-sig")


def check_folder(folder: Path, flag: str) -> None:
    """Before the work, not after it."""
    existing = next(own for own in (folder, *folder.absolute().parents) if own.exists())
    try:
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise ValueError(
            f"Cannot write in {folder}: {error.strerror}. Choose another {flag}."
        ) from None


def write_all(files: Mapping[Path, bytes]) -> None:
    """Each file is first written beside its place; if any step fails, the old ones come back."""
    stages: dict[Path, Path] = {}
    moved: list[Path] = []
    try:
        for path, content in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            if path.is_dir():
                raise ValueError(f"{path} is a folder. Move it away, or choose another --out.")
            stages[path] = Path(tempfile.mkdtemp(prefix=".skcount-", dir=path.parent))
            (stages[path] / "new").write_bytes(content)
            if path.exists():
                shutil.copy2(path, stages[path] / "old")
        for path, stage in stages.items():
            (stage / "new").replace(path)
            moved.append(path)
    except BaseException:
        for path in moved:
            if (old := stages[path] / "old").exists():
                old.replace(path)
            else:
                path.unlink()
        raise
    finally:
        for stage in stages.values():
            shutil.rmtree(stage, ignore_errors=True)
