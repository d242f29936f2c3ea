"""Mean quarterly regret in the set-up of Johansson et al. (2023), with 63 rows of warm-up and no clipping."""

import covjax as cj
from bench.data import FILES, Library
from bench.timing import header, row

_PAIRS = ((5, 10), (10, 21), (21, 63), (63, 125), (125, 250), (250, 500), (500, 1000))
# The first date scored, the window, the EWMA half-life, the IEWMA pair, and the combination's pairs.
SETUPS = {
    "5 factors": ("1965-06-28", 125, 63, (21, 63), _PAIRS[:5]),
    "49 industries": ("1971-06-24", 500, 250, (125, 250), _PAIRS[2:]),
}


def predictors(name: str) -> dict[str, cj.Predictor]:
    _, window, halflife, pair, pairs = SETUPS[name]
    return {
        "sma": cj.sma(window, min_periods=63),
        "ewma": cj.ewma(halflife, min_periods=63),
        "iewma": cj.iewma(*pair, volatility_warmup=63, min_periods=63),
        "cm_iewma": cj.cm_iewma(pairs, loading=0.05, volatility_warmup=63, min_periods=63),
    }


def run(library: Library) -> None:
    header("data", "sma", "ewma", "iewma", "cm_iewma")
    for name, (start, *_) in SETUPS.items():
        if (y := library.real(name)) is None:
            row(name, f"skipped: --data has no {FILES[name]}", "", "", "")
            continue
        models = predictors(name)
        regret = cj.compare(models, y, test_start=start)["regret"]
        row(name, *(f"{regret[model]:.2f}" for model in models))
