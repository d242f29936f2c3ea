"""The arrays of a fit under way, in a NumPy .npz file with no pickles."""

import io
import zipfile
from pathlib import Path

import numpy as np

from covjax.io.writing import write_whole

_FORMAT = "covjax checkpoint 1"


def write_checkpoint(path: Path, fingerprint: str, arrays: dict[str, np.ndarray]) -> None:
    content = io.BytesIO()
    np.savez(content, allow_pickle=False, **arrays, format=np.array(_FORMAT), fingerprint=np.array(fingerprint))
    write_whole(content.getvalue(), path)


def read_checkpoint(path: Path, fingerprint: str) -> dict[str, np.ndarray]:
    """The arrays saved for this very fit, or none if there is no file yet."""
    if not path.exists():
        return {}
    try:
        with zipfile.ZipFile(path), np.load(path, allow_pickle=False) as file:
            arrays = dict(file)
        kind, owner = str(arrays.pop("format")), str(arrays.pop("fingerprint"))
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        raise ValueError(
            f"{path} is not a covjax checkpoint, or is damaged. Remove it, or choose another name."
        ) from None
    if kind != _FORMAT:
        raise ValueError(f"{path} is a {kind!r} file, which this covjax cannot read. Upgrade covjax.")
    if owner != fingerprint:
        raise ValueError(f"{path} is the checkpoint of another model or other data. Remove it, or choose another name.")
    return arrays
