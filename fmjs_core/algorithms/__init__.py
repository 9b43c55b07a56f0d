"""Algorithm 1 in `offline`, its result in `solution`, Algorithm 2 in `online`, and OP5 in `kernel`."""
