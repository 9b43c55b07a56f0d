"""What the simulator takes for a design."""

from typing import Protocol, runtime_checkable

from fmjs_core.arrays import Array

from ..plant.plant import Plant
from ..proof.certificate import Certificate


@runtime_checkable
class Runnable(Protocol):
    @property
    def certificate(self) -> Certificate: ...

    @property
    def plant(self) -> Plant: ...

    def boundary(self, mode: int, points: int = ...) -> Array: ...
