"""From a plant's own equations to its target and its Takagi-Sugeno model. Begin at `plant`."""
