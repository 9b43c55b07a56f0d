"""`python -m fmjs_core` is the `fmjs` command."""

from .tools.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
