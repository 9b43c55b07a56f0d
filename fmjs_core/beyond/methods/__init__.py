"""The methods, one folder each: how each is found, checked, run and exported. Begin at `method`."""

from .cells.method import Cells
from .ellipsoids.method import Dpo, Empc
from .method import Method
from .online.method import Online
from .polytope.method import Polytope
from .slopes.method import Slopes

METHODS: dict[str, Method] = {
    method.name: method for method in (Dpo(), Empc(), Online(), Polytope(), Cells(), Slopes())
}
