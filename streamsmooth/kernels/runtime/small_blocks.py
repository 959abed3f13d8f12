"""Native forms of `step` for channels, and of `process` for a packet of samples.

They read tuples, lists and NumPy arrays of plain numbers, and make the array that is returned. As in
`fastcall.py`, they decline all else with the state untouched, and Python then does the work or says why not.
"""

import math
from typing import Any

import numpy as np
from numba import types

from streamsmooth.kernels.runtime import objects
from streamsmooth.kernels.runtime.compiler import helper, inline, keep_apart, keep_small
from streamsmooth.kernels.runtime.objects import DECLINED, DONE, WORD, Array, Owner, address_getter, none
from streamsmooth.kernels.runtime.pointers import Pointer, as_integers, bare, move, on_stack
from streamsmooth.kernels.runtime.rows import Rows
from streamsmooth.kernels.runtime.stages import take_rows

# Samples in all channels. From about here on a convolution is quicker, and other threads should get a turn.
MOST_SAMPLES = 256

_CONTIGUOUS_AND_ALIGNED, _WRITABLE, _FORCE_CAST = 0x101, 0x400, 0x10
_FLOAT64, _NUMERIC = np.dtype(float).num, tuple(b"fiu")
_INT, _SHAPE = types.intc, types.CPointer(types.float64)
_array_type, _float64_dtype = address_getter("array", np.ndarray), address_getter("f8", np.dtype(float))
_tuple_type, _list_type, _int_type = (address_getter(kind.__name__, kind) for kind in (tuple, list, int))
_make_array = objects.api("PyArray_New", WORD, WORD, _INT, _SHAPE, _INT, WORD, WORD, _INT, _INT, WORD)
_converted = objects.api("PyArray_FromArray", WORD, WORD, WORD, _INT)
_get_row = objects.api("PySequence_GetItem", WORD, WORD, WORD)


@inline
def _new_array(shape: Pointer, dimensions: int, is_fortran: int) -> Any:
    return _make_array(_array_type(), dimensions, bare(shape, dimensions), _FLOAT64, 0, 0, 0, is_fortran, 0)


@inline
def _holds_floats(array: Array, flags: int) -> bool:
    return bool(array.dtype == _float64_dtype() and array.flags & flags == flags)


@inline
def _read_array(given: int, columns: int, into: Pointer) -> int:
    array = Array(given)
    if array.dimensions() != (2 if columns else 1) or (columns and array.shape()[1] != columns):
        return 0
    rows: int = array.shape()[0]
    if rows * max(columns, 1) > MOST_SAMPLES or array.letter() not in _NUMERIC:
        return 0
    plain, is_plain = given, _holds_floats(array, _CONTIGUOUS_AND_ALIGNED)
    objects.keep(given if is_plain else _float64_dtype())  # the conversion takes a reference to the dtype
    if not is_plain:
        plain = _converted(given, _float64_dtype(), _CONTIGUOUS_AND_ALIGNED | _FORCE_CAST)
    if not plain:
        objects.clear_error()
        return 0
    move(into, Array(plain).floats(), rows * max(columns, 1))
    objects.release(plain)
    return rows


@helper
def _read_numbers(given: int, columns: int, into: Pointer) -> int:
    """Copy (rows,), or (rows, columns) if there are columns. Gives the rows, or 0 for anything else."""
    keep_apart()
    keep_small()
    sequence = objects.Sequence(given)
    if sequence.kind == _array_type():
        return _read_array(given, columns, into)
    if columns or sequence.kind not in (_tuple_type(), _list_type()) or sequence.length > MOST_SAMPLES:
        return 0
    rows, is_list = sequence.length, sequence.kind == _list_type()
    items = objects.words_at(sequence.list_items, rows) if is_list else objects.tuple_items(given)
    for i in range(rows):
        # Only these types, since the code of another could change the list meanwhile.
        item, is_number = objects.Float(items[i]), False
        if item.kind == objects.float_type() or item.kind == objects.numpy_float64():
            into[i], is_number = item.value, True
        elif item.kind == _int_type() or items[i] == none():
            into[i], is_number = objects.unbox(items[i])
        if not is_number:
            return 0
    return rows


def channels_step(owner: Owner, sample: int, t: float, timed: bool, weight: float) -> int:
    keep_small()
    xs, weights, time, shape = on_stack(MOST_SAMPLES), on_stack(MOST_SAMPLES), on_stack(1), on_stack(2)
    channels = _read_numbers(sample, 0, xs)
    if not (channels and owner.takes_plain_times() and channels == owner.plan().channels):
        return DECLINED
    is_tuple, extents = int(owner.plan().returns_tuple), as_integers(shape)
    time[0], extents[0], extents[1] = t, owner.plan().outputs, channels
    for channel in range(channels if weight != 1 else 0):
        weights[channel] = weight
    # Several outputs are the rows of an array in Fortran order.
    array = _new_array(shape[1 - is_tuple :], 1 + is_tuple, is_tuple)
    if not array:
        return objects.OUT_OF_MEMORY
    row = Rows(1, channels, xs, time, timed, weights, weight != 1, Array(array).floats())
    outcome = take_rows(owner, row)
    if outcome == DONE and not is_tuple:
        return int(array)
    result = objects.new_tuple(extents[0]) if outcome == DONE else outcome
    for k in range(extents[0] if outcome == DONE and result else 0):
        objects.tuple_items(result)[k] = item = _get_row(array, k)
        if not item:
            objects.release(result)
            result = objects.OUT_OF_MEMORY
            break
    objects.release(array)
    return int(result)


@inline
def _suits(array: Array, dimensions: int, shape: Pointer) -> bool:
    """Whether outputs of this shape can be copied into the caller's object."""
    suits = array.kind == _array_type() and _holds_floats(array, _CONTIGUOUS_AND_ALIGNED | _WRITABLE)
    for axis in range(dimensions):
        suits = suits and array.dimensions() == dimensions and array.shape()[axis] == shape[axis]
    return bool(suits)


@inline
def _try_block(owner: Owner, samples: int, times: int, weighting: int, given: int) -> Any:
    xs, t, weights = on_stack(MOST_SAMPLES), on_stack(MOST_SAMPLES), on_stack(MOST_SAMPLES)
    channels, timed, weighted = owner.plan().channels, times != none(), weighting != none()
    rows = _read_numbers(samples, channels, xs)
    is_plain = rows > 0 and (not timed or _read_numbers(times, 0, t) == rows)
    is_plain = is_plain and (not weighted or _read_numbers(weighting, 0, weights) == rows)
    for i in range(rows if is_plain and timed else 0):
        is_plain &= t[max(i - 1, 0)] <= t[i] < math.inf
    for i in range(rows if is_plain and weighted else 0):
        is_plain &= 0 <= weights[i] < math.inf
    # The filter is looked at again, since a conversion may have run the code of a warning.
    if not (is_plain and owner.is_idle() and owner.plan().channels == channels):
        return DECLINED

    shape, outputs, width = on_stack(3), owner.plan().outputs, max(channels, 1)
    for i in range(rows * width - 1 if weighted else 0, 0, -1):  # a row's weight holds in each channel
        weights[i] = weights[i // width]
    extents, dimensions = as_integers(shape), 2 if channels else 1
    extents[0], extents[1], extents[dimensions] = rows, channels, outputs
    dimensions += int(owner.plan().returns_tuple)
    if given != none() and not _suits(Array(given), dimensions, extents):
        return DECLINED
    # The caller's array may be an input too, which Python must find unchanged if a row is refused.
    array = _new_array(shape, dimensions, 0)
    if not array:
        return objects.OUT_OF_MEMORY
    outcome = take_rows(owner, Rows(rows, width, xs, t, timed, weights, weighted, Array(array).floats()))
    if outcome == DONE and given == none():
        return array
    if outcome == DONE:
        move(Array(given).floats(), Array(array).floats(), rows * width * outputs)
        objects.keep(given)
    objects.release(array)
    return given if outcome == DONE else outcome


def small_block(self: int, arguments: int, count: int, keywords: int) -> Any:
    """The method (xs, t, weights, out), which gives the outputs or None. Times count from the epoch."""
    owner, given = Owner(self), objects.words_at(arguments, count)
    if count == 4 and owner.is_idle():
        result = _try_block(owner, given[0], given[1], given[2], given[3])
        if result != DECLINED:
            return result or objects.no_memory()
    objects.keep(none())
    return none()
