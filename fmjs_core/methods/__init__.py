"""The control methods, one folder each."""
