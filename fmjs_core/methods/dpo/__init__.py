"""The method "dpo"."""
