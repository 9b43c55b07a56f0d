"""A proved way into a region, from a start outside it."""

from typing import Protocol

from fmjs_core.arrays import Array


class Tube(Protocol):
    """Every run stays within `tube` of `path`, and its inputs within `input_tube` of `inputs`."""

    @property
    def periods(self) -> int: ...

    @property
    def path(self) -> Array:
        """[sample, state]."""

    @property
    def tube(self) -> Array: ...

    @property
    def inputs(self) -> Array:
        """[period, mode, input]."""

    @property
    def input_tube(self) -> Array: ...
