import csv
import gzip

import numpy as np
import pandas as pd
import pytest

import covjax as cj
from covjax.io.writing import write_matrix
from tests.samples import frame


@pytest.mark.parametrize("name", ["returns.csv", "returns.csv.gz"])
def test_what_pandas_writes_is_read_exactly(tmp_path, name):
    y = frame().rename(columns={"A": "007", "B": "NA"})
    y.iloc[3, 1] = np.nan
    y.to_csv(tmp_path / name)
    pd.testing.assert_frame_equal(cj.read(tmp_path / name), y, check_exact=True, check_freq=False)


@pytest.mark.parametrize("text", ["A,B\n1,2\n3,4\n", ",A,B\n0,1,2\n1,3,4\n", "d,A,B\n20200102,1,2\n20200103,3,4\n"])
def test_row_labels_are_never_taken_for_an_asset(tmp_path, text):
    (tmp_path / "f.csv").write_text(text)
    assert cj.read(tmp_path / "f.csv").to_dict("list") == {"A": [1, 3], "B": [2, 4]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no rows of data"),
        (b"date;A\n2020-01-02;0,1\n", "not separated by commas"),
        (b"date,A,B\n2020-01-02,0.1\n", "line 2, has 2 cells"),
        (b"date,A\n2020-01-02,0.1\n2020-01-03,oops\n", "line 3, column 'A': 'oops' is not a number"),
        (b"date,A\n2020-01-02,-99.99\n", "mark for a missing value"),
        (b"date,A\n01/02/2020,0.1\n", "line 2: '01/02/2020' is not a year-first date"),
        (b"date,A,A\n2020-01-02,0.1,0.2\n", "more than one column named 'A'"),
        (b"2020-01-02,0.1\n2020-01-03,0.2\n", "holds data"),
        (b"date,A,\n2020-01-02,0.1,\n", "Column 3 .* has no name"),
        ("date,Nestlé\n2020-01-02,0.1\n".encode("cp1252"), "not UTF-8"),
        (gzip.compress(b"date,A\n2020-01-02,0.1\n", mtime=0)[:-6], "damaged"),
    ],
)
def test_an_unreadable_file_is_an_error_that_names_the_place(tmp_path, content, message):
    (tmp_path / "f.csv").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        cj.read(tmp_path / "f.csv")


def test_names_are_written_as_text_and_numbers_in_full(tmp_path):
    names = ["=1+1", "a,b"]
    write_matrix(pd.DataFrame([[1 / 3, -0.1], [-0.1, 2.0]], names, names), tmp_path / "out.csv")
    rows = list(csv.reader((tmp_path / "out.csv").read_text().splitlines()))
    assert rows[:2] == [["", "'=1+1", "a,b"], ["'=1+1", repr(1 / 3), "-0.1"]]
    assert [path.name for path in tmp_path.iterdir()] == ["out.csv"]


def test_the_example_is_skfolios_prices_as_returns():
    from skfolio.datasets import load_sp500_dataset

    np.testing.assert_allclose(cj.example_returns(), load_sp500_dataset().pct_change()[1:], atol=1e-14)
