"""A controller as C99 that needs only <math.h> and allocates nothing."""

import math
import re
import sys
from pathlib import Path

from fmjs_core.beyond.design.design import Design
from fmjs_core.beyond.support import disk
from fmjs_core.beyond.support.checks import suggests_keywords
from fmjs_core.errors import PlantError

from .c_writer import CWriter
from .writer import checked_code

#: A header with one of these names would hide the compiler's own. The last three are those that glibc's include.
_HEADERS = (
    "assert complex ctype errno fenv float inttypes iso646 limits locale math setjmp signal stdalign stdarg stdatomic "
    "stdbit stdbool stdckdint stddef stdint stdio stdlib stdnoreturn string tgmath threads time uchar wchar wctype "
    "alloca endian features"
)
_DEVICES = r"con|prn|aux|nul|com\d|lpt\d"  # Windows allows no file such a name, whatever its ending


class Sources(list[Path]):
    """The files of an export."""

    table_bytes: int

    @property
    def size(self) -> str:
        return f"The tables take {math.ceil(self.table_bytes / 1000):,} kB of read-only memory."


@suggests_keywords
def export_c(design: Design, folder: disk.Location, name: str = "fmjs", quiet: bool = False) -> Sources:
    """Write a controller as C99, which needs only <math.h> and allocates nothing.

    Parameters
    ----------
    design : Design
        Of any method but online MPC. It must pass `verify()`.
    folder : path
        Where to write NAME.h, NAME.c and NAME_example.c.
    name : str
        The prefix of the files and of the C names. It cannot be that of a standard header, or of a device on Windows.
    quiet : bool
        Whether to leave out the line on standard error that says how large the tables are.

    Returns
    -------
    list of Path
        Those three files. Its `table_bytes` is the size of the tables.

    Examples
    --------
    >>> [path.name for path in fmjs.export_c(fmjs.synthesize(fmjs.robot_arm(), "dpo"), "c", "arm")]
    ['arm.h', 'arm.c', 'arm_example.c']
    """
    code, source = checked_code(design, name, "C"), CWriter()
    texts = CWriter(".h.j2").text(code, name), source.text(code, name), CWriter(".example.c.j2").text(code, name)
    paths = Sources(disk.as_path(folder) / f"{name}{ending}" for ending in (".h", ".c", "_example.c"))
    _check_name(name, texts[0], source.defined)
    for path in paths:
        disk.check_that_it_is_free(path, disk.is_signed, "export")
    for path, text in zip(paths, texts):
        disk.write(path, text)
    paths.table_bytes = source.table_bytes
    if not quiet:
        print(paths.size, file=sys.stderr)
    return paths


def _check_name(name: str, header: str, defined: set[str]) -> None:
    """Many file systems ignore the case of a name."""
    if name.lower() in _HEADERS.split():
        raise PlantError(f"name={name!r} would hide the standard header <{name.lower()}.h>. Choose another.")
    if re.fullmatch(_DEVICES, name.lower()):
        raise PlantError(f"name={name!r} is that of a device on Windows, where no file can have it. Choose another.")
    for own in sorted(defined.intersection(re.findall(r"\w+", header))):
        if own.upper().startswith(f"{name.upper()}_"):
            raise PlantError(f"name={name!r} gives {own}, which the code needs for itself. Choose another.")
