"""The LMI builders and the solver: the only modules that know cvxpy."""
