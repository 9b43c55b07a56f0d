"""The method "online"."""
