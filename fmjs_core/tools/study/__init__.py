"""The paper's study: its parameters, its comparison, and the runs of the notebooks."""
