"""The tensors that a domain holds, for a layer that learns them."""

import copy
from collections.abc import Callable, Iterator

from torch import Tensor, nn

from .base import Domain, _is_built_in


def parts(domain: Domain, prefix: str = "") -> Iterator[tuple[str, Domain]]:
    """The domain and all that it is a product of, each with a prefix for its names."""
    yield prefix, domain
    for position, part in enumerate(_factors(domain)):
        yield from parts(part, f"{prefix}{position}_")


def has_learnt_tensor(domain: Domain) -> bool:
    owns = (own for _, part in parts(domain) for own in vars(part).values())
    return any(isinstance(own, Tensor) and own.requires_grad for own in owns)


def mapped(domain: Domain, change: Callable[[Tensor], Tensor]) -> Domain:
    """A copy, with `change` applied to its tensors."""
    twin = copy.copy(domain)
    vars(twin).update({name: change(own) for name, own in vars(domain).items() if isinstance(own, Tensor)})
    if _factors(domain):
        vars(twin)["domains"] = tuple(mapped(part, change) for part in _factors(domain))
    return twin


def frozen(domain: Domain) -> Domain:
    """A copy with its values as they are now, and without their graphs."""
    return mapped(domain, lambda own: own.detach().clone() if own.requires_grad else own)


class DomainParameters(nn.Module):
    """The parameters of the built-in domains, where an optimiser and a state dict find them."""

    def __init__(self, domain: Domain) -> None:
        super().__init__()
        self.given = {
            prefix + name: own
            for prefix, part in parts(domain)
            for name, own in vars(part).items()
            if _is_built_in(part) and isinstance(own, nn.Parameter) and name[0] != "_"
        }
        for name, own in self.given.items():
            self.register_parameter(name, own)

    def put_into(self, domain: Domain) -> Domain:
        """Loading with `assign=True`, `functional_call` and parametrisations replace them only here."""
        current = {id(own): getattr(self, name) for name, own in self.given.items()}
        return mapped(domain, lambda own: current.get(id(own), own))


def _factors(domain: Domain) -> tuple[Domain, ...]:
    found = vars(domain).get("domains", ())
    return found if isinstance(found, tuple) and all(isinstance(own, Domain) for own in found) else ()
