"""DPO-MPC, the paper's method: Algorithm 1 in `synthesis`, Algorithm 2 in `law`, and OP5 in `kernel`."""
