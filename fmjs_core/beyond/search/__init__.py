"""What `synthesize` wraps around a method's single attempt."""
