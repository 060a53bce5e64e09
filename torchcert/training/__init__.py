"""Monitoring, stopping and tolerance schedules for plain PyTorch loops."""

from .monitor import Monitor, Summary
from .schedule import ToleranceRule
from .stopping import StoppingRule

__all__ = ["Monitor", "StoppingRule", "Summary", "ToleranceRule"]
