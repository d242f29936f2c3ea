"""Read a CSV file of outcomes. What cannot be read for certain is an error that names the place."""

import csv
import gzip
import io
import os
import re
import zlib
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float

from covjax.io.dates import YEAR_FIRST, parse_dates

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none"}
_SENTINELS = (-99.99, -999.0, -9999.0)
_DATE_NAMES = {"date", "dates", "day", "time", "datetime", "timestamp", "month"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE)


def read(path: str | os.PathLike[str]) -> pd.DataFrame:
    """A CSV file, plain or gzipped, as a DataFrame of floats.

    The first line names the columns. The first column may hold dates, year first, which become the
    index. An empty cell, `NA`, `N/A`, `NaN`, `null` or `None` means not observed.
    """
    path = Path(path)
    lines, (header, *body) = _rows(path)
    cells = np.array(body, dtype=object)
    index = _index(header[0], list(cells[:, 0]), lines[1:], path)
    first = 0 if index is None else 1
    names = header[first:]
    _check_names(header, names, path)
    columns = [_numbers(cells[:, first + i], name, lines[1:], path) for i, name in enumerate(names)]
    return pd.DataFrame(np.column_stack(columns), index, names)


def _rows(path: Path) -> tuple[list[int], list[list[str]]]:
    """The line numbers and cells of the rows that are not blank."""
    reader = csv.reader(io.StringIO(_text(path), newline=""), strict=True)
    try:
        numbered = [(reader.line_num, [cell.strip() for cell in row]) for row in reader if row]
    except csv.Error as error:
        raise ValueError(f"{path}, line {reader.line_num}, is not valid CSV: {error}. Check its quotes.") from None
    if len(numbered) < 2:
        raise ValueError(f"{path} has no rows of data. It needs a line of column names, then a line for each date.")
    header = numbered[0][1]
    if len(header) == 1 and re.search(r"[;\t|]", header[0]):
        raise ValueError(f"{path} is not separated by commas. Save it as comma-separated, with decimal points.")
    for line, row in numbered:
        if len(row) != len(header):
            raise ValueError(
                f"{path}, line {line}, has {len(row)} cells, but the first line has {len(header)}. "
                "Remove titles and notes, and leave missing values as empty cells."
            )
    return [line for line, _ in numbered], [row for _, row in numbered]


def _text(path: Path) -> str:
    if not path.exists():
        raise FileNotFoundError(f"There is no file at {path}. Check the path.")
    content = path.read_bytes()
    try:
        return (gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content).decode("utf-8-sig")
    except (EOFError, gzip.BadGzipFile, zlib.error):
        raise ValueError(f"{path} is a damaged or incomplete gzip file. Copy it again.") from None
    except UnicodeDecodeError:
        raise ValueError(f"{path} is not UTF-8 text. Save it as a CSV file in UTF-8.") from None


def _index(name: str, cells: list[str], lines: list[int], path: Path) -> pd.Index | None:
    """The first column as row labels, or None if it holds an asset."""
    if not name and all(cell.isdigit() and len(cell) < 6 for cell in cells):
        return pd.Index([int(cell) for cell in cells])  # the row numbers that pandas and R write
    compact = all(re.fullmatch(r"(1[89]|20)\d{4}(\d\d)?", cell) for cell in cells)
    labels = not name or name.lower() in _DATE_NAMES or compact
    if not labels and not any(YEAR_FIRST.match(cell) or cell.count("/") == 2 for cell in cells[:10]):
        return None
    text = [cell + "01" if compact and len(cell) == 6 else cell for cell in cells]
    dates = parse_dates(pd.Index(text)).rename(name or None)
    if dates.hasnans:
        row = int(np.argmax(dates.isna()))
        raise ValueError(f"{path}, line {lines[row]}: {cells[row]!r} is not a year-first date, such as 2019-06-28.")
    return dates


def _check_names(header: list[str], names: list[str], path: Path) -> None:
    if not names:
        raise ValueError(f"{path} has dates and nothing else. Add a column for each asset.")
    if YEAR_FIRST.match(header[0]) or all(_NUMBER.fullmatch(name) and "." in name for name in names):
        raise ValueError(f"The first line of {path} holds data. Add a line of column names above it.")
    if "" in names:
        position = len(header) - len(names) + names.index("") + 1
        raise ValueError(f"Column {position} of {path} has no name. Name it, or remove it.")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"{path} has more than one column named {repeated[0]!r}. Give each its own name.")


def _numbers(cells: np.ndarray, name: str, lines: list[int], path: Path) -> Float[np.ndarray, " T"]:
    def number(cell: str, line: int) -> float:
        if _NUMBER.fullmatch(cell):
            if (value := float(cell)) not in _SENTINELS:
                return value
            problem = "looks like a mark for a missing value"
        elif cell.lower() in _MISSING:
            return np.nan
        else:
            problem = "is not a number"
        raise ValueError(f"{path}, line {line}, column {name!r}: {cell!r} {problem}. Leave missing values empty.")

    return np.array([number(cell, line) for cell, line in zip(cells, lines, strict=True)])
