"""Designs as plain arrays, and the verifier."""
