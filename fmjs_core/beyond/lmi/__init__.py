"""What prepares the inputs of the paper's builders, what replaces their decrease condition, and further programs."""
