"""Log-likelihood against the number of factors, as Johansson et al. plot it. The plot goes to ranks.svg."""

import covjax as cj
from bench.data import FILES, Library
from bench.timing import header, row, save_svg

RANKS = (2, 5, 10, 20, 40, 70)
_ASSETS, _TEST_ROWS = 238, 1000  # the paper's number of stocks


def run(library: Library) -> None:
    if (returns := library.real("480 stocks")) is None:
        print(f"Skipped: --data has no {FILES['480 stocks']}.")
        return
    y = returns.iloc[-2 * _TEST_ROWS :].dropna(axis=1).iloc[:, :_ASSETS]
    dense = cj.iewma(63, 500)
    families = {
        "factor(iewma)": lambda rank: cj.factor(cj.iewma(max(rank, 10), max(6 * rank, 60)), rank),
        "low_rank(iewma)": lambda rank: cj.low_rank(dense, rank, steps=2),
        "adaptive_factors": cj.adaptive_factors,
    }

    def score(model: cj.Predictor) -> float:
        return cj.score(model, y).iloc[-_TEST_ROWS:].mean()

    header("factors", *map(str, RANKS))
    curves = {}
    for name, family in families.items():
        curves[name] = [score(family(rank)) for rank in RANKS]
        row(name, *(f"{value:.1f}" for value in curves[name]))
    print(f"\nThe dense iewma scores {(level := score(dense)):.1f} on these {y.shape[1]} stocks.")
    plot(curves, level)


def plot(curves: dict[str, list[float]], dense: float) -> None:
    from matplotlib.figure import Figure

    figure = Figure((6.5, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, values in curves.items():
        axes.plot(RANKS, values, "o-", label=name)
    axes.axhline(dense, color="grey", linestyle="--", label="iewma, dense")
    axes.set(xlabel="factors", ylabel="log-likelihood a day")
    axes.legend(frameon=False, loc="center right")
    save_svg(figure, "ranks.svg")
