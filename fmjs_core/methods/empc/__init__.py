"""The method "empc"."""
