"""The example stocks, fitted on their first half and scored as Gaussians. The README's plot goes to advantage.svg."""

import covjax as cj
from bench.data import Library
from bench.timing import save_svg


def run(library: Library) -> None:
    models = {
        "auto": cj.gaussian(cj.auto()),
        "CM-IEWMA": cj.cm_iewma(clip=4.2, loading=0.05),
        "DCC": cj.dcc(),
        "IEWMA": cj.iewma(63, 125),
    }
    league = cj.compare(models, cj.example_returns(), full_output=True)
    print(league.table[["log_likelihood", "risk", "p_value"]])
    figure = cj.plots.advantage(league, "IEWMA")
    figure.set_size_inches(8, 2.4)
    save_svg(figure, "advantage.svg")
