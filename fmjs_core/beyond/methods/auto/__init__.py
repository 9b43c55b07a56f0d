"""The best every-path design that suits the plant."""
