"""What the paper lacks. It calls the paper's part and wraps it, and the paper's part knows nothing of it.

A design goes one way through the folders: `formulas`, `plant`, `models`, `certificates`, `search`, and then `design`
and `simulation`. docs/paper-to-code.md has the map.
"""
