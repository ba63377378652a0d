"""The caller's tensor and mask, checked and described from no more than a small sample."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from pasd._types import Array
from pasd.axes.description import Axes
from pasd.axes.inference import inferred
from pasd.blocks.layout import Layout
from pasd.blocks.ondisk import is_lazy, is_on_disk, watched
from pasd.blocks.resources import in_bytes
from pasd.blocks.sampling import sampled
from pasd.io.lazy_reading import MOST_BYTES
from pasd.io.source import Source
from pasd.robust.sampling import sample_grid
from pasd.verbs.support.labels import aligned_mask, declared_axes, is_frame, is_labelled

_SAMPLE, _MOST_GROWTH = 2**15, 32  # entries


@dataclass(frozen=True)
class Tensor:
    """The caller's values, what it `declared` of their axes, and how they will be solved.

    A `domain` is Boolean and broadcasts to the values. Outside it, `observed` is False.
    """

    values: Any
    observed: Any
    dtype: np.dtype[Any]
    layout: Layout
    declared: Axes
    domain: Any = None

    @property
    def lazy(self) -> bool:
        return is_lazy(self.values)

    @property
    def masked_arrays(self) -> Any:
        """The module that handles the values' own mask, if they have one."""
        return import_module("dask.array.ma") if self.lazy else np.ma

    def seen(self) -> Any:
        """True at the entries that are neither NaN nor masked in any way."""
        masked = self.masked_arrays
        seen = ~(np.isnan(masked.getdata(self.values)) | masked.getmaskarray(self.values))
        return seen if self.observed is None else seen & (self.observed != 0)

    @cached_property
    def axes(self) -> Axes:
        """The declared roles, and the others as a sample of the values shows them."""
        with np.errstate(over="ignore", invalid="ignore"):
            return inferred(self.declared, self.small_sample)

    @cached_property
    def small_sample(self) -> Array:
        """Neighbours are compared in threes, so where most entries are missing it is larger."""
        sample = self.sample(_SAMPLE)
        share = max(np.mean(~np.isnan(sample)) ** 3, 1 / _MOST_GROWTH)
        return sample if share > 0.5 else self.sample(int(_SAMPLE / share))

    def sample(self, entries: int, whole: Collection[int] = ()) -> Array:
        return sampled(self.values, self.observed, sample_grid(self.values.shape, entries, whole))


def checked_tensor(tensor: Any, mask: Any = None, streams: bool = True) -> Tensor:
    """For a solve. The size comes first, as even cutting too large an array into chunks stalls."""
    given = tensor.array if isinstance(tensor, Source) else tensor
    for name, array in ("tensor", given), ("mask", mask):
        if is_lazy(array) or is_on_disk(array) or is_labelled(array):
            size = math.prod(array.shape or ()) * array.dtype.itemsize
            if size > MOST_BYTES:
                raise ValueError(
                    f"the {name} of shape {array.shape} takes {in_bytes(size)}, and at most "
                    f"{in_bytes(MOST_BYTES)} can be solved; work on a part of it"
                )
    return tensor_of_any_size(tensor, mask, streams)


def tensor_of_any_size(tensor: Any, mask: Any = None, streams: bool = True) -> Tensor:
    """An array in a file stays there, as a Dask array, if the method `streams` and Dask is here."""
    values = as_array(tensor.array if isinstance(tensor, Source) else tensor, streams)
    if values.dtype.kind not in "biufc":
        raise TypeError(
            f"the tensor must be an array of numbers, not of dtype {values.dtype}; "
            "convert it with np.asarray(tensor, dtype=float), using NaN for missing entries"
        )
    if values.size == 0:
        raise ValueError(f"the tensor is empty (shape {values.shape}); check how it was loaded")
    if sum(size > 1 for size in values.shape) < 2:
        remedy = "reshape a series into a matrix, such as day by time of day"
        if isinstance(tensor, Source) and tensor.format == "table":
            remedy = "fold a single series with `period`, such as day, or a number of rows"
        raise ValueError(
            f"the tensor needs at least 2 axes longer than 1, and has shape {values.shape}; "
            + remedy
        )
    observed = None if mask is None else _checked_mask(aligned_mask(tensor, mask), values)
    dtype, axes = working_dtype(values.dtype), declared_axes(tensor, values.shape)
    return Tensor(values, observed, dtype, Layout.of(values.shape), axes)


def working_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Single precision where it holds every value of `dtype` exactly, and otherwise double."""
    single, double = (np.complex64, np.complex128) if dtype.kind == "c" else (np.float32, float)
    return np.dtype(single if np.can_cast(dtype, single) else double)


def as_array(tensor: Any, streams: bool) -> Any:
    if is_labelled(tensor):
        tensor = tensor.data
    if is_frame(tensor) and np.asarray(tensor[:1]).dtype == object:
        return _numbers_of(tensor)
    if is_lazy(tensor):
        if any(map(math.isnan, tensor.shape)):
            raise ValueError("the Dask array's shape is unknown; call its compute_chunk_sizes()")
        return tensor
    if streams and is_on_disk(tensor) and tensor.dtype.kind in "biufc" and find_spec("dask"):
        return watched(tensor)
    if np.ma.isMaskedArray(tensor):
        return np.ma.array(np.asarray(tensor.data), mask=tensor.mask)
    if hasattr(tensor, "detach"):  # PyTorch
        if tensor.device.type != "cpu":
            raise TypeError(f"the tensor is on {tensor.device}; move it with tensor.cpu()")
        tensor = tensor.detach().resolve_conj().resolve_neg()
    if "bfloat16" in str(getattr(tensor, "dtype", "")):  # which NumPy does not have
        tensor = tensor.float() if hasattr(tensor, "detach") else tensor.astype(np.float32)
    if hasattr(tensor, "data_vars"):
        raise TypeError(f"the tensor is a Dataset; choose one of {list(tensor.data_vars)}")
    if hasattr(tensor, "tocoo"):
        raise TypeError("sparse matrices are not supported; convert with tensor.toarray()")
    try:
        return np.asarray(tensor)
    except ValueError as error:
        raise ValueError(
            "the tensor is not a rectangular array; pad shorter rows with NaN"
        ) from error


def _numbers_of(frame: Any) -> Array:
    """Of a DataFrame whose columns have several types, or pandas' own missing value."""
    for name in (name for name, dtype in frame.dtypes.items() if dtype.kind not in "biuf"):
        raise TypeError(
            f"the tensor must be an array of numbers, and its column {name!r} is not; pass "
            "pasd.read(frame), which takes dates and text for labels"
        )
    return np.asarray(frame.to_numpy(float, na_value=np.nan))


def _checked_mask(mask: Any, values: Any) -> Any:
    observed, shape = as_array(mask, streams=is_lazy(values)), values.shape
    if not is_lazy(values):
        observed = np.asarray(observed)
    if observed.shape != shape:
        raise ValueError(
            f"the mask has shape {observed.shape} and the tensor {shape}; they must be the same "
            "(np.broadcast_to repeats a mask along other axes)"
        )
    if not is_boolean(observed):
        raise ValueError("the mask must hold only True or 1 (observed) and False or 0 (missing)")
    return observed


def is_boolean(array: Any) -> bool:
    """Whether it holds only True and False, or 1 and 0."""
    kind = array.dtype.kind
    return kind == "b" or (kind in "iuf" and not np.any((array != 0) & (array != 1)))
