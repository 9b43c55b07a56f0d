"""The safety filter, which all designs on every path share, with its templates for C and MATLAB."""
