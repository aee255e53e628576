"""Our data types as Tango's, and values made to fit them before Tango can choke on one."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from tango import CmdArgType

from ska_elements.model import Argument, DataType, Point
from ska_elements.runtime.text import escaped

Fit = Callable[[Any], tuple[Any, int]]

_LARGEST_SINGLE = 3.4028236e38  # and what rounds to it
_SCALAR_AND_ARRAY = {
    DataType.BOOL: (CmdArgType.DevBoolean, CmdArgType.DevVarBooleanArray),
    DataType.UINT8: (CmdArgType.DevUChar, CmdArgType.DevVarCharArray),
    DataType.INT16: (CmdArgType.DevShort, CmdArgType.DevVarShortArray),
    DataType.UINT16: (CmdArgType.DevUShort, CmdArgType.DevVarUShortArray),
    DataType.INT32: (CmdArgType.DevLong, CmdArgType.DevVarLongArray),
    DataType.UINT32: (CmdArgType.DevULong, CmdArgType.DevVarULongArray),
    DataType.INT64: (CmdArgType.DevLong64, CmdArgType.DevVarLong64Array),
    DataType.UINT64: (CmdArgType.DevULong64, CmdArgType.DevVarULong64Array),
    DataType.FLOAT32: (CmdArgType.DevFloat, CmdArgType.DevVarFloatArray),
    DataType.FLOAT64: (CmdArgType.DevDouble, CmdArgType.DevVarDoubleArray),
    DataType.STRING: (CmdArgType.DevString, CmdArgType.DevVarStringArray),
    DataType.ENUM: (CmdArgType.DevEnum, CmdArgType.DevVarShortArray),
    DataType.ENCODED: (CmdArgType.DevEncoded, CmdArgType.DevEncoded),
}


def attribute_type(dtype: DataType) -> Any:
    """Tango's type for an attribute, whatever its shape."""
    return _SCALAR_AND_ARRAY[dtype][0]


def argument_type(argument: Argument | None) -> Any:
    """Tango's type for a command's argument or result."""
    if argument is None:
        return CmdArgType.DevVoid
    if not argument.array and argument.dtype in (DataType.UINT8, DataType.ENUM):
        return CmdArgType.DevShort  # Commands have neither type.
    return _SCALAR_AND_ARRAY[argument.dtype][argument.array]


def placeholder(point: Point) -> Any:
    """A value for an INVALID reading. PyTango insists on one, and no client sees it."""
    if point.dtype is DataType.STRING:
        return ("", [""], [[""]])[len(point.shape)]
    if point.shape:
        return np.zeros((1,) * len(point.shape), _numpy_type(point.dtype))
    return False if point.dtype is DataType.BOOL else 0


def same(first: Any, second: Any) -> bool:
    """Compare two values, which may be arrays. NaN is the same as NaN."""
    if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
        return np.shape(first) == np.shape(second) and bool(
            np.all((first == second) | ((first != first) & (second != second)))
        )
    return bool(first == second or (first != first and second != second))


def fitter(point: Point) -> Fit:
    """Make a function that gives a value in the point's type with its size, or raises."""
    return _fitter(point.dtype, point.shape, len(point.labels))


@functools.lru_cache(maxsize=1024)
def _fitter(dtype: DataType, shape: tuple[int, ...], labels: int) -> Fit:
    if shape:
        return functools.partial(_fit_array, dtype, shape, labels)
    if dtype is DataType.STRING:
        return lambda value: (escaped(_text(value)), len(value))
    if dtype is DataType.BOOL:
        return lambda value: (bool(float(value)), 0)
    if dtype is DataType.FLOAT32:
        return _fit_single
    if dtype is DataType.FLOAT64:
        return lambda value: (float(value), 0)
    low, high = _bounds(dtype, labels)

    def fit_integer(value: Any) -> tuple[int, int]:
        if not low <= (whole := operator.index(value)) <= high:
            raise ValueError(f"it is not between {low} and {high}")
        return whole, 0

    return fit_integer


def _fit_single(value: Any) -> tuple[float, int]:
    if _LARGEST_SINGLE < abs(number := float(value)) < math.inf:
        raise ValueError("it is too large for float32")
    return number, 0


def _fit_array(dtype: DataType, shape: tuple[int, ...], labels: int, value: Any) -> tuple[Any, int]:
    with np.errstate(over="raise", invalid="raise"):
        array = np.asarray(value, object if dtype is DataType.STRING else _numpy_type(dtype))
    # NumPy wraps an integer round, and cuts off a fraction, without a word.
    if array is not value and array.dtype.kind in "iu" and not np.array_equal(array, value):
        raise ValueError(f"not all of it is {array.dtype}")
    if not array.size:
        array = array.reshape((0,) * len(shape))
    if array.ndim != len(shape) or any(map(operator.gt, array.shape, shape)):
        raise ValueError(f"its shape {array.shape} exceeds {shape}")
    if dtype is DataType.STRING:
        texts = [escaped(_text(text)) for text in array.flat]
        return np.array(texts, object).reshape(array.shape).tolist(), sum(map(len, texts))
    if dtype is DataType.ENUM and array.size and not 0 <= array.min() <= array.max() < labels:
        raise ValueError(f"it is not between 0 and {labels - 1}")
    return np.ascontiguousarray(array), array.nbytes


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise TypeError(f"{type(value).__name__} is not text")
    return value


def _bounds(dtype: DataType, labels: int) -> tuple[int, int]:
    if dtype is DataType.ENUM:
        return 0, labels - 1
    limits = np.iinfo(dtype.value)
    return int(limits.min), int(limits.max)


def _numpy_type(dtype: DataType) -> str:
    return "int16" if dtype is DataType.ENUM else dtype.value
