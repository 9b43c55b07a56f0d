"""Algorithm 1: from a plant to a verified design."""
