"""What makes a solve one node for autograd, `torch.func` and the compiler."""

from . import custom  # noqa: F401 - it registers the ops
