"""The guarantee in mean square, for a controller that gets a reading in place of the mode."""
