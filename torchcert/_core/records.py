"""Named tuples of tensors. Their names become strings only here, for autograd and the custom op."""

from collections.abc import Callable
from typing import Annotated, Any, TypeVar, get_args

from torch import Tensor

Record = TypeVar("Record")

Tensors = dict[str, Tensor]
"""A record as torch has to see it."""

# An input's annotation says how many of its trailing dimensions make up one instance.
Scalar = Annotated[Tensor, 0]
Vector = Annotated[Tensor, 1]
Matrix = Annotated[Tensor, 2]


def ranks(kind: Any) -> tuple[int | None, ...]:
    """The rank of each field of a record type, or `None` where it declares none."""

    def rank(annotation: Any) -> int | None:
        parts = (annotation, *get_args(annotation))
        return next((part.__metadata__[0] for part in parts if hasattr(part, "__metadata__")), None)

    return tuple(rank(kind.__annotations__[name]) for name in kind._fields)


def named(record: Any) -> Tensors:
    """The tensors in a record and in those that it holds, each under its own field's name."""
    tensors: Tensors = {}
    for name, field in record.items() if isinstance(record, dict) else zip(record._fields, record):
        if isinstance(field, Tensor):
            tensors[name] = field
        elif field is not None:
            tensors.update(named(field))
    return tensors


def read(kind: type[Record], tensors: Tensors, **nested: Any) -> Record:
    """The inverse of `named`. Absent fields keep their defaults."""
    names = kind._fields  # type: ignore[attr-defined]
    return kind(**{name: tensors[name] for name in names if name in tensors}, **nested)


def map_tensors(function: Callable[..., Tensor], record: Record, *others: Record) -> Record:
    """`function` of each tensor in a nest of records, and of its counterparts in `others`."""
    node: Any = record
    if isinstance(node, Tensor):
        return function(node, *others)  # type: ignore[return-value]
    if node is None:
        return record
    if others:
        return type(node)(*[map_tensors(function, *fields) for fields in zip(node, *others)])
    return type(node)(
        *[function(own) if isinstance(own, Tensor) else own and map_tensors(function, own) for own in node]
    )
