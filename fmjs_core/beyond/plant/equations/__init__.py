"""A plant that is given by its equations: their text, its target, its flow and its rules. Begin at `plant`."""
