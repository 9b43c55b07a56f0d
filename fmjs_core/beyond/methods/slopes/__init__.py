"""An ellipsoid without rules, for many states or many nonlinear terms. It is a filter."""
