from .costs import Grid, PointCloud
from .layers.base import CertifiedLayer, Select
from .layers.transport import EntropicOT, TransportResult
from .status import *
from .layers.game import *
from .layers.market import *
from .layers.barycentre import *
from .layers.divergence import *
from .layers.convex import *
from .domains import *
