"""What the paper lacks. It calls the paper's part and wraps it, and the paper's part knows nothing of it.

A `plant` is what the user states, and its `models` are what is proved of it. The `search` has `methods` find a
certificate on a model, and `wrappers` add to that. A `design` holds the result. docs/paper-to-code.md has the map.
"""
