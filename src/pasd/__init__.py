"""Tensor robust PCA: split a multi-way array into low-rank structure and sparse gross errors.

The names in `__all__` are the public interface; the subpackages are private. Names are imported
on first use, so that the command starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pasd._synthetic import synthetic as synthetic
    from pasd._warnings import ConvergenceWarning as ConvergenceWarning
    from pasd.results.certificate import Certificate as Certificate
    from pasd.results.decomposition import Decomposition as Decomposition
    from pasd.results.decomposition import Iteration as Iteration
    from pasd.results.decomposition import load as load
    from pasd.results.foreground import Foreground as Foreground
    from pasd.results.restoration import Restoration as Restoration
    from pasd.verbs.decompose import decompose as decompose
    from pasd.verbs.foreground import foreground as foreground
    from pasd.verbs.restore import restore as restore

__version__ = "0.1.0"

_HOMES = {
    "Certificate": "results.certificate",
    "ConvergenceWarning": "_warnings",
    "Decomposition": "results.decomposition",
    "Foreground": "results.foreground",
    "Restoration": "results.restoration",
    "foreground": "verbs.foreground",
    "restore": "verbs.restore",
    "Iteration": "results.decomposition",
    "decompose": "verbs.decompose",
    "load": "results.decomposition",
    "synthetic": "_synthetic",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pasd' has no attribute {name!r}")
    return getattr(import_module(f"pasd.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
