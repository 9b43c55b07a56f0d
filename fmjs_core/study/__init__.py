"""`fmjs.study.evidence` is the evidence that the notebooks show. The study itself is in `tools.study`."""

from . import evidence as evidence
