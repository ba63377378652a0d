"""Whose fault a failed read is: the file's, the system's, or the code's.

Parsers report bad content by ValueError, OSError, RuntimeError or errors of their own. The errors
that mark a slip in a program are put down to the file only where a parser is known to use them so.
"""

import errno
import re
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pasd.io.request import Refusal

_CLEAR_ALREADY = (Refusal, MemoryError, ImportError, PermissionError, FileNotFoundError)
_OUT_OF_RESOURCES = (errno.EMFILE, errno.ENFILE, errno.ENOSPC, errno.EDQUOT, errno.EAGAIN)
_SLIPS = (
    *(TypeError, AttributeError, NameError, LookupError, ArithmeticError, AssertionError),
    *(NotImplementedError, RecursionError, SystemError, Warning),
)
# By the module that raises them: slips that come of trusting a header, or that stand for bad data.
_SYMPTOMS: dict[str, tuple[type[Exception], ...]] = {
    "h5py": (KeyError,),
    "nibabel.parrec": (IndexError,),
    "PIL.GifImagePlugin": (IndexError,),
    "pydicom": (NotImplementedError,),
    "scipy.io.matlab": (LookupError,),
    "tifffile": (LookupError, ArithmeticError),
}
_WORDS_FOR_DAMAGE = re.compile(
    "invalid literal for int|could not convert string to float"  # text where a number belongs
    "|Expecting (mi|matrix)|buffer is too small"  # SciPy's TypeErrors
    "|has no 'Pixel Data'|Missing required element|Dataset' object has no attribute '[A-Z]"
)


@contextmanager
def reading(path: Path, format: str, remedy: str = "copy or export it again") -> Iterator[None]:
    """Turn whatever goes wrong into an error that names the file and the likely cause."""
    try:
        yield
    except Exception as error:
        if isinstance(error, _CLEAR_ALREADY) or getattr(error, "errno", 0) in _OUT_OF_RESOURCES:
            raise
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        module = frame.f_globals.get("__name__", "")
        reason = " ".join(str(error).split()) or type(error).__name__
        if _shows_damage(error, module):
            cause = f"it may be truncated or damaged ({reason}); {remedy}"
        else:
            cause = (
                f"unexpected {type(error).__name__} in {module} ({reason}); if other programs "
                "open the file, this is a fault of pasd or of a library, so please report it"
            )
        raise Refusal(f"cannot read {path} as {format}: {cause}") from error


def _shows_damage(error: Exception, module: str) -> bool:
    if _WORDS_FOR_DAMAGE.search(str(error)):
        return True
    if isinstance(error, _SLIPS):
        return any(
            module.startswith(key) and isinstance(error, _SYMPTOMS[key]) for key in _SYMPTOMS
        )
    # Our own checks raise `Refusal`, so any other of these in our code is a slip too.
    return not (module.startswith("pasd.") and isinstance(error, ValueError | RuntimeError))
