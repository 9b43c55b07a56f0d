"""Closed-loop runs, and the search for a worst case."""
