"""DPO-MPC and EMPC, as designs that can be saved, filtered and exported."""
