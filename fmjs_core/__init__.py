"""Model predictive control of Takagi-Sugeno fuzzy Markov jump systems (Bin Zhang, arXiv:2408.14759).

`__init__.pyi` lists the public names, and `api` joins the three parts of the package:

- The paper is `model`, `lmi`, `algorithms`, `baselines`, `verifier` and `simulator`. Begin at `controllers`.
- `beyond` is what the paper lacks, wrapped around it.
- `tools` is what has no control theory in it.
"""

import lazy_loader

# Nothing heavy is imported before it is used, so the command is ready for Ctrl-C from its start.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
