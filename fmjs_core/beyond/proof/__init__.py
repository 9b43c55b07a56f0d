"""Proofs over a whole region: that the memberships hold on it, and how far a linear function reaches."""
