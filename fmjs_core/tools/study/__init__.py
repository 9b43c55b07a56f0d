"""Experiments: the paper's study, its evidence and parameter sweeps."""
