"""How models describe their meshes: UGRID, MPAS, FESOM and FVCOM, and CF's positions with vertices, as ICON writes."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace

import xarray as xr

from kbr_grid.cf.labels.attributes import is_time, role_of, text
from kbr_grid.cf.labels.units import metres_in
from kbr_grid.cf.mesh.meshes import Connectivity, Mesh, Names

Variables = Mapping[Hashable, xr.Variable]

MESH_DIMS = re.compile(
    r"n?cells?(_\d)?|nvertices|nedges|nod2|n_?(nodes?|faces?|col)|nod_n|n?elem?|n?mesh\w+|rgrid|values"
)
"""The names that models give to the dim of their cells, in lower case."""
_STATION_DIMS = re.compile(
    r"n?_?(station|stn|site|obs|observation|point|location|loc|profile|trajectory|buoy|gauge|sample|record|row)s?"
    r"(_?(id|name|index))?|index|id|name"
)
_CORNERS = re.compile(r"bnds|bounds|vert|corner")
_FACE_LISTS = ("face_nodes", "elements", "nv")  # The first two names are FESOM's, and the third is FVCOM's.
_MAX_NODES_PER_FACE = 8
_GEOMETRY = re.compile(
    r"(lat|lon|[xyzf]|area|d[cv]|angle|bdyMask)(Cell|Edge|Vertex|Triangle)|indexTo\w+|\w+On(Cell|Edge|Vertex)"
    r"|meshDensity|(min|max)Level\w+|coeffs_reconstruct|(nod|elem|cell|dual)_area(_p)?|gradient_(sca|vec)_[xy]"
    r"|(nod|elem)_part|nlevels(_nod2D)?|nod_in_elem2D(_num)?|edge_(nodes|face_links|cross_dxdy)|face_(edges|links)"
    r"|\w+_of_(cell|vertex|edge)|neighbor_cell_index|cartesian_[xyz]_vertices|\w+_cartesian_[xyz]"
    r"|(lat|lon)_(cell_centre|cell_barycenter|edge_centre)|(lat|long)itude_vertices|[xy]c?|art[12]"
)
"""The variables in which MPAS, FESOM, ICON and FVCOM describe the mesh itself."""


def is_geometry(name: Hashable, variable: xr.Variable) -> bool:
    """Tell whether a variable on a mesh describes the mesh, and so means nothing on another grid."""
    is_size = text(variable, "standard_name") in ("cell_area", "latitude", "longitude")
    return is_size or "cf_role" in variable.attrs or bool(_GEOMETRY.fullmatch(str(name)))


def _dims_without_time(variable: xr.Variable) -> tuple[Hashable, ...]:
    """Return a variable's dims, without a time dim along which concatenated files repeat it."""
    return tuple(dim for dim in variable.dims if variable.ndim == 1 or not is_time(dim))


def _spelt_as_longitude(name: Hashable) -> str:
    """Return the name of the longitude that goes with a latitude of this name."""
    for latitude, longitude in (("latitude", "longitude"), ("lat", "lon"), ("Lat", "Lon"), ("LAT", "LON")):
        if latitude in str(name):
            return str(name).replace(latitude, longitude)
    return ""


def _find_position_pair(variables: Variables, names: Sequence[Hashable]) -> tuple[Names, bool] | None:
    """Find y and x among some variables on one dim, and tell whether they are latitude and longitude."""
    names = [name for name in names if variables[name].dtype.kind in "fiu"]
    names.sort(key=lambda name: not text(variables[name], "bounds"))
    roles = {name: role_of(name, variables[name]) for name in names}

    def marked(kinds: tuple[str, ...]) -> Names | None:
        y, x = ([n for n in names if roles[n].direction == way and roles[n].kind in kinds] for way in "yx")
        pairs = [(name, _spelt_as_longitude(name)) for name in y if _spelt_as_longitude(name) in x]
        return next(iter(pairs or zip(y, x, strict=False)), None)

    if pair := marked(("degrees",)) or marked(("degrees", "named")):
        return pair, True
    for name in names:
        if _spelt_as_longitude(name) in names and not metres_in(text(variables[name], "units")):
            return (name, _spelt_as_longitude(name)), True
    pair = marked(("projected",)) or marked(("projected", "plain"))
    return None if pair is None else (pair, False)


def vertices_of(variables: Variables, positions: Names, dims: Sequence[Hashable]) -> Names | None:
    """Find the variables with the vertices of cells on these dims, by the positions' bounds or else by name."""

    def fits(name: Hashable) -> bool:
        if (
            name not in variables
            or variables[name].dtype.kind not in "fiu"
            or not set(dims) <= set(variables[name].dims)
        ):
            return False
        spare = [size for dim, size in variables[name].sizes.items() if dim not in dims and not is_time(dim)]
        return len(spare) == 1 and spare[0] >= 3

    named = (text(variables[positions[0]], "bounds"), text(variables[positions[1]], "bounds"))
    if all(map(fits, named)):
        return named
    if role_of(positions[0], variables[positions[0]]).kind == "projected" or not _spelt_as_longitude(positions[0]):
        return None
    likely = [
        name for name in variables if _CORNERS.search(str(name)) and fits(name) and fits(_spelt_as_longitude(name))
    ]
    return (likely[0], _spelt_as_longitude(likely[0])) if len(likely) == 1 else None


def _listed_positions(variables: Variables, topology: xr.Variable, key: str) -> tuple[Names, bool] | None:
    """Return the positions that one of UGRID's attributes lists. Unless they say otherwise, x comes first."""
    names = [name for name in text(topology, key).split() if name in variables]
    return (_find_position_pair(variables, names) or ((names[1], names[0]), False)) if len(names) >= 2 else None


def _connectivity(variables: Variables, topology: xr.Variable, location: str, nodes: Names) -> Connectivity | None:
    name = text(topology, f"{location}_node_connectivity")
    if name not in variables or len(_dims_without_time(variables[name])) != 2:
        return None
    dims = _dims_without_time(variables[name])
    stated = text(topology, f"{location}_dimension")
    # UGRID has the faces first, but FESOM and FVCOM have them last and need not say so.
    is_transposed = variables[name].sizes[dims[0]] <= 3 and variables[name].sizes[dims[1]] > _MAX_NODES_PER_FACE
    start = variables[name].attrs.get("start_index")
    face_dim = stated if stated in dims else dims[1] if is_transposed else dims[0]
    return Connectivity(name, face_dim, nodes, None if start is None else int(start))


def _ugrid_meshes(variables: Variables) -> Iterator[Mesh]:
    for name, topology in variables.items():
        if text(topology, "cf_role") != "mesh_topology" or not (
            node_positions := _listed_positions(variables, topology, "node_coordinates")
        ):
            continue
        nodes, sphere = node_positions
        faces = _connectivity(variables, topology, "face", nodes)
        if faces is None:
            continue
        for location, lists in (("face", faces), ("edge", _connectivity(variables, topology, "edge", nodes))):
            if lists is not None:
                centres = _listed_positions(variables, topology, f"{location}_coordinates")
                positions = centres[0] if centres and centres[1] == sphere else None
                yield Mesh(variables, lists.face_dim, sphere, positions, faces=lists, topology=name)
        yield Mesh(
            variables,
            _dims_without_time(variables[nodes[0]])[0],
            sphere,
            nodes,
            faces=faces,
            location="node",
            topology=name,
        )


def _mpas_meshes(variables: Variables, attrs: Mapping[Hashable, object]) -> Iterator[Mesh]:
    sphere = str(attrs.get("on_a_sphere", "YES")).strip().upper() != "NO"
    # The cells on the edge of a periodic plane list vertices on its far side, so there the lists give no shapes.
    is_periodic = str(attrs.get("is_periodic", "NO")).strip().upper() == "YES"

    def positions(element: str) -> Names | None:
        names = (f"lat{element}", f"lon{element}") if sphere else (f"y{element}", f"x{element}")
        return names if all(name in variables for name in names) else None

    for element, lists, nodes, counts in (
        ("Cell", "verticesOnCell", positions("Vertex"), "nEdgesOnCell"),
        ("Vertex", "cellsOnVertex", positions("Cell"), None),
        ("Edge", None, None, None),
    ):
        if centres := positions(element):
            dim = _dims_without_time(variables[centres[0]])[0]
            faces = None
            if lists in variables and nodes and not is_periodic:
                faces = Connectivity(lists, dim, nodes, 1, counts if counts in variables else None)
            yield Mesh(variables, dim, sphere, centres, faces=faces, bare_radians=True)


def _plain_meshes(variables: Variables, attrs: Mapping[Hashable, object]) -> Iterator[Mesh]:
    """Describe a mesh that has only positions along one dim, and perhaps vertices."""
    along: dict[Hashable, list[Hashable]] = {}
    for name, variable in variables.items():
        if variable.ndim == 1:
            along.setdefault(variable.dims[0], []).append(name)
    declared = "featureType" in attrs or any(
        text(variable, "cf_role").endswith("_id") for variable in variables.values()
    )
    for dim, names in along.items():
        if pair := _find_position_pair(variables, names):
            positions, sphere = pair
            vertices = vertices_of(variables, positions, [dim])
            observed = declared or is_time(dim) or bool(_STATION_DIMS.fullmatch(str(dim).lower()))
            is_icon = bool(re.fullmatch("[cev]lat", str(positions[0])))
            yield Mesh(
                variables, dim, sphere, positions, vertices, bare_radians=is_icon, is_stations=observed and not vertices
            )


def _with_triangles(variables: Variables, meshes: dict[Hashable, Mesh]) -> Iterator[Mesh]:
    """Attach the triangles of FESOM or FVCOM. Their node lists count from 1, and no attribute links them."""
    for name in (name for name in _FACE_LISTS if name in variables and variables[name].ndim == 2):
        three, face_dim = sorted(variables[name].dims, key=variables[name].sizes.__getitem__)
        nodes = [mesh for mesh in meshes.values() if mesh.dim != face_dim and not mesh.states_cells]
        if variables[name].sizes[three] != 3 or not nodes or nodes[0].positions is None:
            continue
        faces = Connectivity(name, face_dim, nodes[0].positions, int(variables[name].attrs.get("start_index", 1)))
        centres = meshes[face_dim].positions if face_dim in meshes else None
        yield replace(nodes[0], faces=faces, location="node", is_stations=False)
        yield Mesh(variables, face_dim, nodes[0].sphere, centres, faces=faces)
        return


def meshes_of(obj: xr.Dataset | xr.DataArray, geometry: str | None = None) -> dict[Hashable, Mesh]:
    """Map each dim of an object that lists cells or points to its mesh. No value is read."""
    variables = obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables
    plain = {mesh.dim: mesh for mesh in _plain_meshes(variables, obj.attrs)}
    plain |= {mesh.dim: mesh for mesh in _with_triangles(variables, plain)}
    meshes: dict[Hashable, Mesh] = {}
    for mesh in (*_ugrid_meshes(variables), *_mpas_meshes(variables, obj.attrs), *plain.values()):
        meshes.setdefault(mesh.dim, mesh if geometry is None else replace(mesh, sphere=geometry == "sphere"))
    return meshes
