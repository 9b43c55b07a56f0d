"""The control methods. Each is a line in this table."""

from .auto import Auto
from .cells.method import Cells
from .ellipsoids.method import Dpo, Empc
from .method import Method
from .online.method import Online
from .polytope.method import Polytope

METHODS: dict[str, Method] = {
    "dpo": Dpo(),
    "empc": Empc(),
    "online": Online(),
    "polytope": Polytope(),
    "cells": Cells(),
    "auto": Auto(),
}
