"""The method "polytope"."""
