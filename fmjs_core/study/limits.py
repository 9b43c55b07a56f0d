"""The gridded limits of any controller, under the name that the notebooks of version 0.1.0 import."""

from ..limits import Limit, grid_limit, room_for

__all__ = ["Limit", "grid_limit", "room_for"]
