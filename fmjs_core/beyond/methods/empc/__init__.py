"""EMPC, the first baseline. It is DPO-MPC with prediction dynamics that shift a finite sequence."""
