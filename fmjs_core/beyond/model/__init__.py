"""The plant: its data, memberships, sources and open-loop analysis."""
