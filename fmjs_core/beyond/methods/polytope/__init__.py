"""The largest contractive polytope per mode, with the input nearest to the Riccati law that stays in it."""
