"""The two controllers that Section 5 compares DPO-MPC with."""
