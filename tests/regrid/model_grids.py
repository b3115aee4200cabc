"""Synthetic fields on the grids and meshes of real models, laid out as those models write them, and their areas."""

import numpy as np
import xarray as xr
from scipy.spatial import ConvexHull, Delaunay, SphericalVoronoi

NORTH = {"units": "degrees_north", "standard_name": "latitude"}
EAST = {"units": "degrees_east", "standard_name": "longitude"}


def unit(lat, lon):
    lat, lon = np.broadcast_arrays(np.radians(lat), np.radians(lon))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def degrees(points):
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def smooth(lat, lon):
    x, y, z = np.moveaxis(unit(lat, lon), -1, 0)
    return 3 + np.sin(2 * x + 1) + y * z + z


def rough(shape, seed=0):
    return np.random.default_rng(seed).gamma(0.5, 4, shape)


def polygon_areas(lat, lon):
    """Of convex polygons with their vertices along the last axis, by L'Huilier's theorem: not the package's way."""
    points = unit(lat, lon)

    def arc(p, q):
        return 2 * np.arcsin(np.linalg.norm(p - q, axis=-1) / 2)

    first, second, third = points[..., :1, :], points[..., 1:-1, :], points[..., 2:, :]
    a, b, c = arc(first, second), arc(second, third), arc(third, first)
    s = (a + b + c) / 2
    product = np.tan(s / 2) * np.tan((s - a) / 2) * np.tan((s - b) / 2) * np.tan((s - c) / 2)
    return 4 * np.arctan(np.sqrt(np.maximum(product, 0))).sum(axis=-1)


def boxes(lat_edges, lon_edges, bounds=True, values=None):
    """A latitude-longitude grid with the variables f and area."""
    lat_edges, lon_edges = np.asarray(lat_edges, float), np.asarray(lon_edges, float)
    lat, lon = ((edges[1:] + edges[:-1]) / 2 for edges in (lat_edges, lon_edges))
    area = np.abs(np.outer(np.diff(np.sin(np.radians(lat_edges))), np.diff(np.radians(lon_edges))))
    f = rough(area.shape) if values is None else values(lat[:, None], lon)
    ds = xr.Dataset({"f": (("lat", "lon"), f)}, {"lat": ("lat", lat, NORTH), "lon": ("lon", lon, EAST)})
    for name, edges in (("lat", lat_edges), ("lon", lon_edges)) if bounds else ():
        ds[f"{name}_bnds"] = ((name, "bnds"), np.stack([edges[:-1], edges[1:]], axis=1))
        ds[name].attrs["bounds"] = f"{name}_bnds"
    return ds, area


def globe(step, west=0.0, **how):
    return boxes(np.linspace(-90, 90, round(180 / step) + 1), west + np.linspace(0, 360, round(360 / step) + 1), **how)


def curvilinear(position, rows, columns, bounds=True):
    """The grid whose cell (j, i) has its centre at `position(j + 0.5, i + 0.5)`, and its areas."""
    j, i = np.meshgrid(rows, columns, indexing="ij")
    lat, lon = position(j + 0.5, i + 0.5)
    corners = [position(j + dj, i + di) for dj, di in ((0, 0), (0, 1), (1, 1), (1, 0))]
    lat_bounds, lon_bounds = np.moveaxis(corners, 0, -1)
    dims = ("j", "i")
    ds = xr.Dataset({"f": (dims, smooth(lat, lon))}, {"lat": (dims, lat, NORTH), "lon": (dims, lon, EAST)})
    for name, vertices in (("lat", lat_bounds), ("lon", lon_bounds)) if bounds else ():
        ds[f"vertices_{name}"] = ((*dims, "vertices"), vertices)
        ds[name].attrs["bounds"] = f"vertices_{name}"
    return ds, polygon_areas(lat_bounds, lon_bounds)


def turned(centre, step, size, angle=0.5, **how):
    """A square of a gnomonic projection around `centre`, which may be a pole or lie on the date line."""
    up = unit(*centre)
    east = unit(0, centre[1] + 90)
    north = np.cross(up, east)

    def position(j, i):
        v, u = (np.radians((index - size / 2) * step)[..., None] for index in (j, i))
        return degrees(
            up + (u * np.cos(angle) - v * np.sin(angle)) * east + (u * np.sin(angle) + v * np.cos(angle)) * north
        )

    return curvilinear(position, np.arange(size), np.arange(size), **how)


def tripolar(rows=45, columns=72, halo=False, pivot="F", **how):
    """Regular from the south pole to 60° N, and beyond that a cap with two poles, which is folded along its last edge.

    With `halo` it repeats two columns and a row, as NEMO did before version 4.2. With the T pivot the fold runs through
    the centres of the last row, whose two halves are then the same cells.
    """
    fold = rows - (0.5 if pivot == "T" else 0)
    join = round(rows * 5 / 6)

    def position(j, i):
        lon = i * 360 / columns
        with np.errstate(divide="ignore", invalid="ignore"):
            distance = np.minimum(np.abs(1 / np.tan(np.radians(lon) / 2)), 1e30)
        side = np.where(np.sin(np.radians(lon)) >= 0, 1, -1)
        turn = distance * np.exp(0.5j * np.pi * side * (fold - j) / (fold - join))
        plane = np.tan(np.radians(15)) * (turn - 1) / (turn + 1)
        cap = 90 - 2 * np.degrees(np.arctan(np.abs(plane))), np.degrees(np.angle(plane))
        lat, lon = np.where(j > join, cap, (-90 + 150 * j / join, lon))
        return lat, (lon + 73 + 180) % 360 - 180

    return curvilinear(position, np.arange(rows + halo), np.arange(-halo, columns + halo), **how)


def _icosahedral(levels):
    golden = (1 + 5**0.5) / 2
    points = np.array([np.roll([0, a, b * golden], k) for a in (1, -1) for b in (1, -1) for k in range(3)])
    for level in range(levels + 1):
        points /= np.linalg.norm(points, axis=1, keepdims=True)
        faces = ConvexHull(points).simplices
        if level < levels:
            edges = np.unique(np.sort(faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1), axis=0)
            points = np.concatenate([points, points[edges].sum(axis=1)])
    return points, faces


def icon(levels=3):
    """Triangles, with radians and CF bounds. Two of their sides pass exactly through the poles, or end there."""
    points, faces = _icosahedral(levels)
    lat, lon = degrees(points[faces].sum(axis=1))
    lat_bounds, lon_bounds = degrees(points[faces])
    ds = xr.Dataset({"f": ("ncells", smooth(lat, lon), {"CDI_grid_type": "unstructured", "units": "K"})})
    for name, word, centres, bounds in (("clat", "latitude", lat, lat_bounds), ("clon", "longitude", lon, lon_bounds)):
        ds.coords[name] = (
            "ncells",
            np.radians(centres),
            {"units": "radian", "standard_name": word, "bounds": f"{name}_bnds"},
        )
        ds[f"{name}_bnds"] = (("ncells", "vertices"), np.radians(bounds))
    ds.attrs["uuidOfHGrid"] = f"synthetic-{levels}"
    return ds, polygon_areas(lat_bounds, lon_bounds)


def mpas(levels=3):
    """Voronoi cells. Radians have no units, and a list of vertices counts from 1 and ends in any numbers."""
    centres = _icosahedral(levels)[0]
    voronoi = SphericalVoronoi(centres)
    voronoi.sort_vertices_of_regions()
    counts = np.array([len(region) for region in voronoi.regions], np.int32)
    listed = np.array([[*region, 0, 0, 0][:7] for region in voronoi.regions], np.int32) + 1
    lat, lon = degrees(centres)
    vertex_lat, vertex_lon = degrees(voronoi.vertices)
    area = voronoi.calculate_areas()
    ds = xr.Dataset(
        {
            "f": (("Time", "nCells"), smooth(lat, lon)[None]),
            "latCell": ("nCells", np.radians(lat)),
            "lonCell": ("nCells", np.radians(lon % 360)),
            "latVertex": ("nVertices", np.radians(vertex_lat)),
            "lonVertex": ("nVertices", np.radians(vertex_lon % 360)),
            "verticesOnCell": (("nCells", "maxEdges"), listed),
            "nEdgesOnCell": ("nCells", counts),
            "areaCell": ("nCells", area),
            "xCell": ("nCells", centres[:, 0]),
            "indexToCellID": ("nCells", np.arange(len(centres)) + 1),
        },
        attrs={"on_a_sphere": "YES             ", "sphere_radius": 1.0},
    )
    return ds, area


def _sea_with_a_wall(size=25):
    """Nodes and triangles from 10° S to 10° N across the date line, with land along 180° south of 5° N."""
    lat, lon = np.meshgrid(np.linspace(-10, 10, size), np.linspace(170, 190, size + 1), indexing="ij")
    lat, lon = lat.ravel(), lon.ravel()
    inner = (np.abs(lat) < 9.9) & (np.abs(np.abs(lon - 180) - 5) < 4)
    lat, lon = np.array([lat, lon]) + inner * np.random.default_rng(0).uniform(-0.2, 0.2, (2, lat.size))
    faces = Delaunay(np.stack([lon, lat], axis=1)).simplices
    is_land = (lon[faces].min(axis=1) < 180) & (lon[faces].max(axis=1) > 180) & (lat[faces].mean(axis=1) < 5)
    return lat, (lon + 180) % 360 - 180, faces[~is_land]


def fesom():
    """The output, which has no positions, and fesom.mesh.diag.nc, whose triangles count from 1 along the last dim."""
    lat, lon, faces = _sea_with_a_wall()
    area = polygon_areas(lat[faces], lon[faces])
    mesh = xr.Dataset(
        {
            "lon": ("nod2", lon, EAST),
            "lat": ("nod2", lat, NORTH),
            "face_nodes": (("n3", "elem"), faces.T.astype(np.int32) + 1),
            "elem_area": ("elem", area, {"units": "m2"}),
        }
    )
    output = xr.Dataset(
        {
            "sst": (("time", "nod2"), smooth(lat, lon)[None] + np.arange(2)[:, None], {"units": "C"}),
            "u": (("time", "elem"), rough((2, len(faces))), {"units": "m/s"}),
        },
        {"time": np.array(["2000-01-01", "2000-02-01"], "M8[ns]")},
    )
    return output, mesh, area


def ugrid(size=12):
    """Squares of 100 m, of which every third is cut into two triangles, as Delft3D's flexible mesh stores them."""
    y, x = np.indices((size + 1, size + 1)).reshape(2, -1) * 100.0
    faces = []
    for cell in range(size * size):
        a = cell // size * (size + 1) + cell % size + 1
        b, c, d = a + 1, a + size + 2, a + size + 1
        faces += [[a, b, c, np.nan], [a, c, d, np.nan]] if cell % 3 == 0 else [[a, b, c, d]]
    faces = np.array(faces)
    topology = {
        "cf_role": "mesh_topology",
        "topology_dimension": 2,
        "node_coordinates": "mesh2d_node_x mesh2d_node_y",
        "face_node_connectivity": "mesh2d_face_nodes",
    }
    ds = xr.Dataset(
        {
            "mesh2d": ((), 0, topology),
            "mesh2d_node_x": ("mesh2d_nNodes", x, {"units": "m", "standard_name": "projection_x_coordinate"}),
            "mesh2d_node_y": ("mesh2d_nNodes", y, {"units": "m", "standard_name": "projection_y_coordinate"}),
            "mesh2d_face_nodes": (
                ("mesh2d_nFaces", "nmax"),
                faces,
                {"cf_role": "face_node_connectivity", "start_index": 1},
            ),
            "depth": ("mesh2d_nFaces", rough(len(faces)), {"mesh": "mesh2d", "location": "face", "units": "m"}),
            "bed": ("mesh2d_nNodes", 0.01 * x - 0.02 * y, {"mesh": "mesh2d", "location": "node", "units": "m"}),
        }
    )
    ds["mesh2d_face_nodes"].encoding = {"dtype": "int32", "_FillValue": -999}
    return ds, np.where(np.isnan(faces[:, 3]), 5000.0, 10000.0)


def write_reduced_gaussian(path):
    """ECMWF's N32, from ecCodes' own sample. Returns the rows' latitudes and their numbers of points."""
    import eccodes

    message = eccodes.codes_grib_new_from_samples("reduced_gg_pl_32_grib2")
    lat, lon, counts = (eccodes.codes_get_array(message, key) for key in ("latitudes", "longitudes", "pl"))
    eccodes.codes_set(message, "bitsPerValue", 24)
    eccodes.codes_set_values(message, smooth(lat, lon))
    with open(path, "wb") as file:
        eccodes.codes_write(message, file)
    eccodes.codes_release(message)
    return np.unique(lat)[::-1], counts
