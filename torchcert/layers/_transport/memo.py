"""What results compute on their first read. It is kept beside them, since they get pickled."""

import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..._core.tape import is_plain_call

_Found = TypeVar("_Found")
_KNOWN: weakref.WeakKeyDictionary[Any, dict[object, Any]] = weakref.WeakKeyDictionary()


def remembered(owner: Any, name: object, like: Tensor, find: Callable[[], _Found]) -> _Found:
    """Its graph follows that of the solve which gave `like`, and not the mode in which it is read."""
    if not is_plain_call():
        return find()
    known = _KNOWN.setdefault(owner, {})
    if name not in known:
        with torch.inference_mode(like.is_inference()), torch.enable_grad():
            known[name] = find()
    return known[name]
