"""The `fmjs` command."""
