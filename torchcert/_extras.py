"""Imports of optional dependencies."""

import importlib
from types import ModuleType


def require(module: str, extra: str, package: str | None = None) -> ModuleType:
    """Import `module`, or name the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = package or module.split(".")[0]
        raise ImportError(
            f"This needs {package}, which torchcert's `{extra}` extra provides: run "
            f'`pip install ".[{extra}]"` in a torchcert checkout, or `pip install {package}`.'
        ) from error
