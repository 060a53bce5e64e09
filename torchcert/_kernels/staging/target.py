"""What the language leaves to a processor."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from .memory import Pointer
from .values import Kind, Operand, Value


class Target(ABC):
    """How lanes meet and reach memory. Where `wanted` is `None`, all lanes are."""

    lanes: int
    width: int
    """Of LLVM's vectors: the lanes that one thread holds."""
    address_space = 0

    @abstractmethod
    def lane_numbers(self) -> Value: ...

    @abstractmethod
    def fold(self, vector: Value, combine: Callable[[Value, Value], Value]) -> Value: ...

    @abstractmethod
    def vote(self, condition: Value) -> Value:
        """Whether it holds in any lane."""

    @abstractmethod
    def load(self, at: Pointer) -> Value: ...

    @abstractmethod
    def store(self, at: Pointer, value: Value) -> None: ...

    @abstractmethod
    def load_lanes(self, at: Pointer, wanted: Value | None) -> Value: ...

    @abstractmethod
    def store_lanes(self, at: Pointer, value: Value, wanted: Value | None) -> None:
        """Lanes that are not running keep what is there."""

    @abstractmethod
    def gather(self, at: Pointer, index: Value, wanted: Value | None) -> Value: ...

    @abstractmethod
    def scatter(self, at: Pointer, index: Value, value: Value, wanted: Value | None) -> None: ...

    @abstractmethod
    def clear(self, at: Pointer, entries: Value) -> None: ...

    def unhoisted(self, word: Value) -> Value:
        """The same, but what is computed from it may have to stay where it is."""
        return word

    def in_branch(self) -> AbstractContextManager[None]:
        return nullcontext()

    def in_loop(self, entry: Any) -> AbstractContextManager[Callable[[], None]]:
        """Around a loop's test and body, which follow the block `entry`. It yields a call to part them."""
        return nullcontext(lambda: None)


class Run(ABC):
    """A launch, as one of its workers sees it: a CPU's thread, or a GPU's block of threads."""

    members: Value
    """Of the team, whose workers all take the same tasks."""
    rank: Value
    is_on_host: bool

    @abstractmethod
    def allocate(self, kind: Kind, count: Callable[[], Operand]) -> Pointer:
        """This worker's own memory, for the whole launch. `count` may read the kernel's integers alone."""

    @abstractmethod
    def stride(self) -> Value:
        """In bytes, from one member's memory to the next one's."""

    @abstractmethod
    def take_task(self, count: int) -> Value:
        """The first of the next `count` tasks, which no other team gets."""

    @abstractmethod
    def wait_for_team(self) -> None: ...

    @abstractmethod
    def note(self, bit: int) -> None:
        """For the host to read."""

    def of_member(self, rank: Value, own: Pointer) -> Pointer:
        """Where another member of the team has the memory that this one has at `own`."""
        return own.shifted((rank - self.rank) * (self.stride() // own.itemsize))
