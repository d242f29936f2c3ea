import csv
import errno
import os

import openpyxl
import pandas as pd
import pytest

import covjax as cj
from covjax.io.writing import write_table

NAMES = ["=1+1", "a,b"]
MATRIX = pd.DataFrame([[1 / 3, -0.1], [-0.1, 2.0]], NAMES, NAMES)


def test_names_in_csv_are_text_and_numbers_are_in_full(tmp_path):
    write_table(MATRIX, tmp_path / "out.csv")
    rows = list(csv.reader((tmp_path / "out.csv").read_text().splitlines()))
    assert rows[:2] == [["", "'=1+1", "a,b"], ["'=1+1", repr(1 / 3), "-0.1"]]
    assert [path.name for path in tmp_path.iterdir()] == ["out.csv"]


def test_names_in_a_workbook_are_text(tmp_path):
    write_table(MATRIX, tmp_path / "out.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "out.xlsx").active
    assert [(sheet[place].value, sheet[place].data_type) for place in ("B1", "A2", "B2")] == [
        ("=1+1", "s"),
        ("=1+1", "s"),
        (1 / 3, "n"),
    ]


def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    cj.save(cj.ewma(20), tmp_path / "model")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space left"):
        cj.save(cj.ewma(30), tmp_path / "model")
    assert repr(cj.load(tmp_path / "model")) == "ewma(20)"
    assert [path.name for path in tmp_path.iterdir()] == ["model"]
