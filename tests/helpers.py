import subprocess
import sys
import textwrap
from pathlib import Path

import torch

WHOLE_GRAPHS = torch.__version__ >= "2.9"
ROOT = Path(__file__).parents[1]


def rand(*shape, grad=False):
    """float64 in [0.2, 1.2)."""
    return (torch.rand(shape, dtype=torch.float64) + 0.2).requires_grad_(grad)


def double(values):
    return torch.as_tensor(values, dtype=torch.float64)


def normalised(weights):
    return weights / weights.sum(-1, keepdim=True)


def array(tensor):
    return tensor.detach().cpu().double().numpy().copy()


def close(actual, expected, atol=1e-6):
    expected = torch.as_tensor(expected, dtype=torch.float64, device=actual.device)
    torch.testing.assert_close(
        actual.detach().double(), expected.detach().expand_as(actual), atol=atol, rtol=0
    )


def holds(result, optimum, slack=0.0):
    """`slack` is the reference's own error."""
    assert result.lower.item() - slack <= optimum <= result.upper.item() + slack


def gradcheck(function, *inputs, check=torch.autograd.gradcheck, eps=1e-5, atol=1e-5):
    """Each output is checked along random directions in each input."""
    assert check(function, inputs, eps=eps, atol=atol, fast_mode=True)


def python(code, **options):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    finished = subprocess.run(
        command, capture_output=True, text=True, cwd=ROOT, timeout=600, check=False, **options
    )
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


# A child's `ru_maxrss` starts at its parent's, so its own peak is read from /proc.
HEADER = """
        import torch, torchcert as tc
        torch.manual_seed(0)
        def memory(name="VmHWM"):
            return 1024 * int(next(l for l in open("/proc/self/status") if name in l).split()[1])
"""


def measure(code, **options):
    return [float(word) for word in python(HEADER + code, **options).split()]


def relative(actual, expected):
    return ((actual.double() - expected.double()).norm() / expected.double().norm()).item()
