"""A TIFF's strips or tiles as a Zarr array."""

from typing import Any

import zarr
from zarr.abc.store import RangeByteRequest
from zarr.storage import WrapperStore


class _Ranged(WrapperStore[Any]):
    """Zarr 3.5 asks for some rows of a chunk, and tifffile's store gives only whole ones."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if not isinstance(byte_range, RangeByteRequest):
            return await super().get(key, prototype, byte_range)
        whole = await super().get(key, prototype)
        return None if whole is None else whole[byte_range.start : byte_range.end]


def as_array(store: Any) -> Any:
    return zarr.open_array(_Ranged(store), mode="r")
