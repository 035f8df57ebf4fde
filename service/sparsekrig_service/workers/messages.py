"""What passes between the web process and a worker. These are pickled for the pipe, and never stored."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from sparsekrig_service.errors import Problem

if TYPE_CHECKING:
    from sparsekrig_service.workers.resources import Workshop

Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Cost:
    memory_bytes: int = 0
    seconds: float = 0.0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.memory_bytes + other.memory_bytes, self.seconds + other.seconds)


class Task(ABC, Generic[Outcome]):
    @abstractmethod
    def perform(self, workshop: "Workshop") -> Outcome:
        """Do the work, in a worker."""


@dataclass(frozen=True)
class Start:
    number: int
    task: Task[Any]
    request_id: str | None


@dataclass(frozen=True)
class Cancel:
    number: int


@dataclass(frozen=True)
class Forget:
    field: str


@dataclass(frozen=True)
class Ready:
    pass


@dataclass(frozen=True)
class Advanced:
    number: int
    stage: str
    fraction: float


@dataclass(frozen=True)
class Holding:
    field: str
    memory_bytes: int


@dataclass(frozen=True)
class Finished:
    number: int
    outcome: Any = None
    problem: Problem | None = None
