"""Plots, tables and the explorer."""
