"""The API reference, from the docstrings: python -m tests.reference."""

import inspect
from pathlib import Path

import covjax as cj

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
GROUPS = {
    "Verbs and results": ("api", "io"),
    "Predictors": ("predictors", "predictable", "tuning"),
    "Combinators and feature maps": ("compose", "features"),
    "Portfolios": ("portfolio",),
    "The contract, decays and parameters": ("core",),
    "Plots and adapters": ("report", "interop"),
}


def entry(name, thing):
    heading = name
    if inspect.isfunction(thing):
        signature = inspect.signature(thing)
        bare = [own.replace(annotation=own.empty) for own in signature.parameters.values()]
        heading += str(signature.replace(parameters=bare, return_annotation=signature.empty))
    return f"### `{name}`\n\n```text\n{heading}\n\n{inspect.cleandoc(thing.__doc__)}\n```\n"


def text():
    things = {name: getattr(cj, name) for name in [*cj.__all__, "CovarianceEstimator"] if name != "plots"}
    drawn = inspect.getmembers(cj.plots, lambda own: hasattr(own, "__wrapped__"))
    things |= {f"plots.{name}": plot for name, plot in drawn}
    parts = ["# API reference\n\nEverything in `import covjax`, made from its docstrings.\n"]
    for title, packages in GROUPS.items():
        own = {name: thing for name, thing in things.items() if thing.__module__.split(".")[1] in packages}
        parts += [f"## {title}\n", *(entry(name, own[name]) for name in sorted(own, key=str.lower))]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(text())
