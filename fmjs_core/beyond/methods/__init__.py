"""The methods, one folder each: how it is found, checked, run and exported. Each method is a line here."""

from .cells.method import Cells
from .detector.method import ByReadings
from .ellipsoids.method import Dpo, Empc
from .method import Auto, Method, Planned
from .online.method import Online
from .polytope.method import Polytope
from .slopes.method import Slopes

#: What stands in for "dpo" behind a detector, in mean square. It is not asked for by name.
BY_READINGS = ByReadings()
METHODS: dict[str, Method] = {
    "dpo": Dpo(),
    "empc": Empc(),
    "online": Online(),
    "polytope": Polytope(),
    "cells": Cells(),
    "auto": Auto(Dpo.certificate),
    "slopes": Slopes(),
    "planned": Planned(Dpo.certificate),
}
