"""Check an untrusted NetCDF4 file in a process of its own, since a crafted file can crash the HDF5 library.

The script prints why the file is refused, or nothing. It imports nothing of this package, so that it starts quickly.
"""

from __future__ import annotations

import math
import sys
from typing import Any

MAX_CHUNK_BYTES = 1_000_000_000
MAX_OBJECTS = 10_000


def refusal(path: str) -> str | None:
    """Return why the file is refused, or None. Links that could lead outside the file are not followed."""
    import h5py

    with h5py.File(path, "r") as file:
        pending, seen, count = [file["/"]], set(), 0
        while pending:
            group = pending.pop()
            if group.id in seen:
                return "a group that is linked twice"
            seen.add(group.id)
            for name in group.id:
                if (count := count + 1) > MAX_OBJECTS:
                    return f"more than {MAX_OBJECTS:,} variables and groups"
                if group.id.links.get_info(name).type != h5py.h5l.TYPE_HARD:
                    return "an external or symbolic link"
                item = h5py.h5o.open(group.id, name)
                if isinstance(item, h5py.h5g.GroupID):
                    pending.append(h5py.Group(item))
                elif isinstance(item, h5py.h5d.DatasetID):
                    storage = item.get_create_plist()
                    if storage.get_external_count() or storage.get_layout() == h5py.h5d.VIRTUAL:
                        return "a variable whose data lie in external files"
                    is_chunked = storage.get_layout() == h5py.h5d.CHUNKED
                    if is_chunked and math.prod(storage.get_chunk()) * item.get_type().get_size() > MAX_CHUNK_BYTES:
                        return "a chunk of more than 1 GB"
    return None


def read_metadata(path: str) -> None:
    """Read all that opening the file will read, so that any crash happens in this process."""
    import netCDF4

    with netCDF4.Dataset(path) as file:
        pending: list[Any] = [file]
        while pending:
            group = pending.pop()
            pending += group.groups.values()
            for item in (group, *group.variables.values()):
                for key in item.ncattrs():
                    item.getncattr(key)


if __name__ == "__main__":
    # netCDF4 is imported first, since some of its wheels fail if h5py has already loaded its own copy of HDF5.
    import netCDF4  # noqa: F401

    if reason := refusal(sys.argv[1]):
        print(reason)
    else:
        read_metadata(sys.argv[1])
