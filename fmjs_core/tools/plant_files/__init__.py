"""Plants from files, as people save them."""
