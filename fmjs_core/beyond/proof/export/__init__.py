"""A certificate as code in other languages: the templates that every export has, and what fills them."""
