"""Named arrays in one checksummed dataset of an HDF5 group."""

import json
import math
import zlib
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

_CHUNK = 2**17
# netCDF's mark for a dimension without coordinates, which lets xarray open the group.
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable."


def write_json(attributes: Any, name: str, value: Any) -> None:
    text = json.dumps(value)
    attributes.update({name: text, "checksum": zlib.crc32(text.encode())})


def read_json(attributes: Any, name: str) -> Any:
    if zlib.crc32(attributes[name].encode()) != attributes["checksum"]:
        raise ValueError("its checksum is wrong")
    return json.loads(attributes[name])


def _words(array: Any) -> Any:
    return array.reshape(-1).view(np.uint64)


def write_bundle(group: h5py.Group, arrays: Mapping[str, Any]) -> None:
    """The arrays' items have 8 or 16 bytes."""
    arrays = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
    write_json(group.attrs, "index", [[name, array.dtype.str, array.shape] for name, array in arrays.items()])
    size = max(sum(array.nbytes for array in arrays.values()) // 8, 1)
    words = group.create_dataset("words", (size,), np.uint64, chunks=(min(size, _CHUNK),), fletcher32=True)
    dimension = group.create_dataset("word", (size,), np.int8)
    dimension.make_scale(_BARE_DIMENSION)
    words.dims[0].attach_scale(dimension)
    start = 0
    for part in map(_words, arrays.values()):
        if part.any():  # What is not written takes no room, and reads as zeros.
            words[start : start + len(part)] = part
        start += len(part)


def read_bundle(group: h5py.Group) -> dict[str, Any]:
    words, arrays, start = group["words"][()], {}, 0
    for name, dtype, shape in read_json(group.attrs, "index"):
        length = math.prod(shape) * np.dtype(dtype).itemsize // 8
        arrays[name] = words[start : (start := start + length)].view(dtype).reshape(shape)
    return arrays
