"""The progress bar of long work."""

from typing import Any

from tqdm import tqdm


def progress_bar(total: int | None, title: str, unit: str, shown: bool = True, delay: float = 2.0) -> "tqdm[Any]":
    """A text bar on standard error, which works alike in a terminal, a notebook and a batch run."""
    return tqdm(total=total, desc=title, unit=unit, delay=delay, mininterval=0.5, leave=False, disable=not shown)
