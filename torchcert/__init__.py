from .costs import Grid, PointCloud
from .layers.base import CertifiedLayer, Select
from .layers.transport import EntropicOT, TransportResult
from .status import *
from .layers.game import *
