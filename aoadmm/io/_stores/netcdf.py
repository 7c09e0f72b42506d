"""netCDF, and the Zarr stores that follow its data model, through xarray."""

import functools
from typing import Any

from aoadmm._support.extras import require
from aoadmm.inputs.dataset import Dataset
from aoadmm.io._arrays import NUMERIC_KINDS, Variable, choose, streams
from aoadmm.io._request import Request
from aoadmm.io._stores.andi import is_andi, read_andi
from aoadmm.io._stores.packing import axis_labels, unpacked

# xarray knows neither valid ranges nor default fill values, so it is asked for what is stored.
_AS_STORED = {
    "mask_and_scale": False,
    "decode_times": False,
    "decode_timedelta": False,
    "chunks": None,
}
# The attributes that name arrays which describe the grid. xarray would warn where one is absent.
_DESCRIBING = ("bounds", "climatology", "grid_mapping", "cell_measures", "formula_terms")


def _data_arrays(group: Any) -> dict[str, Any]:
    texts = (str(v.attrs.get(key, "")) for v in group.variables.values() for key in _DESCRIBING)
    describing = set(" ".join(texts).split())
    return {name: array for name, array in group.data_vars.items() if name not in describing}


def _dataset(array: Any, netcdf: bool, request: Request) -> Dataset:
    if streams(array.shape, array.dtype, request):
        require("dask.array", "dask")
        array = array.chunk("auto")
    else:
        array = array.load()
    values = unpacked(array.data, array.attrs, request, netcdf or array.dtype.kind == "f")
    labels = tuple(
        axis_labels(array[d], array[d].attrs, request) if d in array.coords else None
        for d in array.dims
    )
    return Dataset(values, tuple(map(str, array.dims)), labels)


def _with_inherited(array: Any, path: str, groups: dict[str, Any]) -> Any:
    """Give an array the coordinates that the groups above its own define."""
    while path.strip("/"):
        path = path.rpartition("/")[0] or "/"
        for name, axis in (groups[path].coords if path in groups else {}).items():
            if name not in array.coords and axis.shape == (array.sizes.get(name),):
                array = array.assign_coords({name: axis})
    return array


def read_with_xarray(source: Any, request: Request, **options: Any) -> Dataset:
    xarray, netcdf = require("xarray", "io"), options["engine"] != "zarr"
    if options["engine"] == "scipy":  # netCDF-3 has no groups
        groups = {"/": xarray.open_dataset(source, **options, **_AS_STORED)}
    else:
        groups = xarray.open_groups(source, **options, **_AS_STORED)
    variables = [
        Variable(
            f"{path}/{name}".strip("/"),
            array.shape,
            functools.partial(_dataset, _with_inherited(array, path, groups), netcdf, request),
        )
        for path, group in groups.items()
        for name, array in _data_arrays(group).items()
        if array.dtype.kind in NUMERIC_KINDS and " since " not in str(array.attrs.get("units"))
    ]
    data = None
    try:
        if request.variable is None and is_andi(groups["/"]):
            data = read_andi(groups["/"], request)
        else:
            data = choose(variables, request).load()
        return data
    finally:
        if data is None or data.layout == "dense":
            for group in groups.values():
                group.close()
