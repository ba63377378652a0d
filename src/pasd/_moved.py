"""Stand-ins for modules that are gone, which the pickles of earlier releases still name."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any


def register_stand_ins(package: str, moved: dict[str, dict[str, str]]) -> None:
    """`moved` has, for each module that is gone from the package, the home of each of its names.

    A home is relative to the package, and is imported only when that name is asked for.
    """
    for gone, homes in moved.items():
        module = sys.modules[f"{package}.{gone}"] = ModuleType(f"{package}.{gone}")
        vars(module)["__getattr__"] = partial(_look_up, package, homes)


def _look_up(package: str, homes: dict[str, str], name: str) -> Any:
    if name not in homes:
        raise AttributeError(name)
    return getattr(import_module(f".{homes[name]}", package), name)
