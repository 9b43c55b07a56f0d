"""Online robust MPC, the second baseline: OP2 solved again at each step."""
