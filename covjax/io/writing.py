"""Write results to files."""

import csv
import io
import os
import re
import uuid
from pathlib import Path

import pandas as pd

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")


def write_matrix(matrix: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a labelled matrix as CSV, at full precision.

    A name that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["", *map(_as_text, matrix.columns)])
    for name, row in zip(matrix.index, matrix.to_numpy().tolist(), strict=True):
        writer.writerow([_as_text(name), *row])
    write_whole(text.getvalue().encode(), Path(path))


def write_whole(content: bytes, path: Path) -> None:
    """Replace the file in one step, so that a failure leaves the old one as it was."""
    if path.exists() and not path.is_file():  # a pipe or a terminal cannot be replaced
        path.write_bytes(content)
        return
    target = path.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        raise OSError(f"Cannot write {path}: {error.strerror}. Check its folder and the free space.") from None
    finally:
        draft.unlink(missing_ok=True)


def _as_text(name: object) -> str:
    return f"'{name}" if _FORMULA.match(str(name)) else str(name)
