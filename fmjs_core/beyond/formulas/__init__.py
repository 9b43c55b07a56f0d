"""Formulas: how they are read (`syntax`), held (`tree`), differentiated, and evaluated in floats and in intervals."""
