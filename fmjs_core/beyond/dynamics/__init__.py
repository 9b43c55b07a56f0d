"""The plant that `from_dynamics` gives. It joins the stated equations to the models that are derived from them."""
