"""Controllers in C and in MATLAB."""
