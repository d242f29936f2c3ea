"""Optional dependencies."""

import importlib
from types import ModuleType


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """The module, or an error that says how to install it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError:
        raise ModuleNotFoundError(
            f"{purpose} needs {module.partition('.')[0]}. Install covjax with its {extra} extra: "
            f'pip install ".[{extra}]" in its folder.'
        ) from None
