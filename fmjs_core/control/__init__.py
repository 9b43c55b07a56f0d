"""Algorithm 2: the online laws, the simulator and the search for a worst case."""
