"""Proofs about memberships over a whole region, by interval arithmetic with outward rounding."""
