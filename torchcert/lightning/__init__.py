"""Lightning callbacks: thin wrappers over `torchcert.training`."""

from .._extras import require

require("lightning", "lightning")

from .monitor import CertificateMonitor  # noqa: E402
from .schedule import ToleranceSchedule  # noqa: E402
from .stopping import CertifiedEarlyStopping  # noqa: E402

__all__ = ["CertificateMonitor", "CertifiedEarlyStopping", "ToleranceSchedule"]
