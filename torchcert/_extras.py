"""Imports of optional dependencies."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or name the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.split('.')[0]}, which torchcert's `{extra}` extra provides: run "
            f'`pip install ".[{extra}]"` in a torchcert checkout, or `pip install {module.split(".")[0]}`.'
        ) from error
