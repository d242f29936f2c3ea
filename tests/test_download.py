import zipfile

import numpy as np

import covjax as cj
from bench.data import FILES
from bench.download import RECIPES, download


def test_a_publishers_file_is_converted_and_a_failure_is_named(tmp_path, capsys):
    """From local files in the publishers' forms."""
    text = "Title\n,Agric,Food \n19690630,1,2\n19690701,  0.50, -99.99\nEqual Weighted\n,Agric,Food \n19690701,9,9\n"
    with zipfile.ZipFile(tmp_path / "source.zip", "w") as archive:
        archive.writestr("49_Industry_Portfolios_Daily.csv", text)
    sources = {FILES["49 industries"]: "source.zip", FILES["VIX"]: "absent"}
    recipes = {name: RECIPES[name]._replace(address=(tmp_path / own).as_uri()) for name, own in sources.items()}
    assert download(tmp_path / "data", recipes) == [FILES["VIX"]]
    assert "Could not get vix_daily.csv" in capsys.readouterr().err
    (written,) = (tmp_path / "data").iterdir()
    np.testing.assert_array_equal(cj.read(written), [[0.005, np.nan]])
