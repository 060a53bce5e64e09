"""How a user's function is run: in float64, with `0 * inf = 0` if need be, and the same at every call."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from ...._ops.autograd import savable

STAND_IN = 1e100
"""What a product takes an infinite factor for. Its square is still finite."""

_CASTS = (Tensor.float, Tensor.half, Tensor.bfloat16, Tensor.to, Tensor.type, Tensor.type_as)
_PRODUCTS = frozenset(
    {"mul", "multiply", "matmul", "mm", "bmm", "mv", "dot", "vdot", "inner", "einsum", "tensordot", "linear"}
    | {"addcmul", "linalg_vecdot", "linalg_matmul", "__mul__", "__rmul__", "__matmul__", "__rmatmul__"}
)
_QUOTIENTS = frozenset({"div", "divide", "true_divide", "__truediv__"})
_UNCHECKED: dict[Callable, Callable] = {
    torch.linalg.cholesky: torch.linalg.cholesky_ex,
    torch.linalg.solve: torch.linalg.solve_ex,
    **dict.fromkeys((torch.linalg.inv, torch.inverse, Tensor.inverse), torch.linalg.inv_ex),
}
_RANDOM = frozenset(
    {"rand", "randn", "randint", "randperm", "rand_like", "randn_like", "randint_like", "bernoulli"}
    | {"bernoulli_", "normal", "normal_", "uniform_", "multinomial", "gumbel_softmax"}
)


def widen(tensor: Tensor) -> Tensor:
    """`tensor` in float64 if it is a float, and in a form that autograd can save."""
    if tensor.is_floating_point() and tensor.dtype != torch.float64:
        return tensor.double()
    return savable(tensor)


class Widening(TorchFunctionMode):
    """Widens every tensor that an operation reads or returns, and notes whether any needed it."""

    needed = False

    def __torch_function__(
        self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        args, kwargs = _mapped(self._widen, args), _mapped(self._widen, kwargs or {})
        if func is functional.batch_norm and kwargs.get("training"):  # f runs many times in one call
            args, self.needed = (args[0], None, None, *args[3:]), True
        result = func(*args, **kwargs)
        if (
            func in _CASTS
            and isinstance(result, Tensor)
            and result.is_floating_point()
            and result.dtype != torch.float64
        ):
            self.needed = True
            return args[0].to(result.device, torch.float64)
        return self._widen(result) if isinstance(result, Tensor) else result

    def _widen(self, tensor: Tensor) -> Tensor:
        wide = widen(tensor)
        self.needed |= wide is not tensor
        return wide


class Masking(TorchFunctionMode):
    """Makes zero times an infinite factor zero, as in convex analysis, so that `-inf` logits are masks.

    Only products see the stand-in, so `f` can still test for infinities itself.
    """

    def __torch_function__(
        self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        name = getattr(func, "__name__", "")
        if name in _PRODUCTS:
            args = _mapped(_finite, args)
        elif name in _QUOTIENTS and isinstance(args[0], Tensor):  # or a temperature's gradient would be NaN
            return self._quotient(func, args, kwargs or {})
        return func(*args, **(kwargs or {}))

    @staticmethod
    def _quotient(func: Callable, args: tuple, kwargs: dict) -> Tensor:
        plain = func(*args, **kwargs)
        if not plain.requires_grad:
            return plain
        huge = args[0].abs() > 1e300
        return torch.where(huge, plain.detach(), func(args[0].masked_fill(huge, 0), *args[1:], **kwargs))


class Factorising(TorchFunctionMode):
    """Gives NaN for the one matrix that cannot be factorised, where torch would raise for the whole batch."""

    def __torch_function__(
        self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        unchecked = _UNCHECKED.get(func)
        if unchecked is None:
            return func(*args, **(kwargs or {}))
        result, failure = unchecked(*args, **(kwargs or {}))
        return result.masked_fill(
            (failure != 0).view(*failure.shape, *[1] * (result.dim() - failure.dim())), torch.nan
        )


class Screening(TorchFunctionMode):
    """Refuses operations that would make `f` differ from call to call, or couple its instances."""

    def __init__(self, x: Tensor) -> None:
        super().__init__()
        self.x = x

    def __torch_function__(
        self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name in _RANDOM or _drops_out(func, args, kwargs):
            raise ValueError(
                f"f is random, since it calls {name}, so it has no optimum to certify. Call .eval() on a "
                "module with dropout, or draw the noise outside f and pass it as a param."
            )
        if func is functional.batch_norm and kwargs.get("training") and self._depends_on_x(args[0]):
            raise ValueError(
                "f applies batch norm to x in training mode, which ties each instance to the others. Call "
                ".eval() on that module."
            )
        return func(*args, **kwargs)

    def _depends_on_x(self, tensor: Tensor) -> bool:
        if not tensor.requires_grad:
            return False
        return torch.autograd.grad(tensor.sum(), self.x, retain_graph=True, allow_unused=True)[0] is not None


def _mapped(function: Callable[[Tensor], Tensor], node: Any) -> Any:
    """`function` on the tensors among an operation's arguments. A pytree map would cost more than most."""
    if isinstance(node, Tensor):
        return function(node)
    if type(node) in (tuple, list):
        return type(node)([_mapped(function, child) for child in node])
    if type(node) is dict:
        return {name: _mapped(function, child) for name, child in node.items()}
    return node


def _finite(tensor: Tensor) -> Tensor:
    if tensor.dtype != torch.float64:
        return tensor
    return torch.where(tensor.abs() > 1e300, STAND_IN * tensor.detach().sign(), tensor)


def _drops_out(func: Callable, args: tuple, kwargs: dict) -> bool:
    if func is functional.scaled_dot_product_attention:
        return (args[4] if len(args) > 4 else kwargs.get("dropout_p", 0)) > 0
    if "dropout" not in getattr(func, "__name__", "") and func is not functional.multi_head_attention_forward:
        return False
    if not inspect.isfunction(func):  # torch.dropout(input, p, train)
        return all(args[1:]) and all(kwargs.get(name, True) for name in ("p", "train"))
    given = inspect.signature(func).bind(*args, **kwargs)
    given.apply_defaults()
    return bool(given.arguments["training"] and given.arguments.get("p", given.arguments.get("dropout_p")))
