"""A region grown cell by cell around an every-path DPO design, for plants with few states."""
