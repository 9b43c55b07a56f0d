"""DPO-MPC, the paper's method, as a design that can be saved, filtered and exported."""
