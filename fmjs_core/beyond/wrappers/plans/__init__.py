"""Plans: a path from one start into another design's region, with a proved tube around it.

`optimiser` finds a path, and is not trusted. `planner` gives it gains and a tube, and `proof` checks the result.
"""
