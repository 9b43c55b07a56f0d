"""`auto` on textbook plants in disguise, beside an estimate of what any controller could hold."""
