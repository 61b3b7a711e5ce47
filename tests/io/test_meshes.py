"""Tests of reading and writing fields on meshes: VTK, XDMF, Exodus and OpenFOAM.

PyVista, meshio and netCDF4 write the files where they can. The helpers here write the others.
"""

import os
import pathlib
import shutil
import sys

import meshio
import netCDF4
import numpy as np
import pytest
import pyvista as pv

import jopinf
from jopinf.cli import main
from jopinf.io.reading import group_sources

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:(vtk|meshio|netCDF4)")
TS = 0.1 * np.arange(12)
GRID = pv.RectilinearGrid([0.0, 1, 3, 4], [0.0, 1, 4]).cast_to_unstructured_grid()
AREAS = [1, 2, 1, 3, 6, 3]
RNG = np.random.default_rng(0)
DECAYS = np.exp(-np.outer(TS, [0.5, 1.5]))
U, P = (np.tensordot(DECAYS, RNG.normal(size=(2, *shape)), 1) for shape in ((12, 3), (6,)))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jopinf.cli.session.Session.start_jax", lambda self: None)


def write_series(suffix="vtu", speed=0.0):
    """Write `U` and `P` to a file for each time, and list the files in s.pvd."""
    for i, t in enumerate(TS):
        grid = GRID.translate([speed * t, 0, 0])
        grid.point_data["U"], grid.cell_data["p"], grid.field_data["TimeValue"] = U[i], P[i], [t]
        grid.save(f"s_{i}.{suffix}")
    rows = "".join(f'<DataSet timestep="{t}" file="s_{i}.{suffix}"/>' for i, t in enumerate(TS))
    pathlib.Path("s.pvd").write_text(f"<VTKFile><Collection>{rows}</Collection></VTKFile>")


def write_xdmf():
    with meshio.xdmf.TimeSeriesWriter("s.xdmf") as writer:
        writer.write_points_cells(
            GRID.points, [("quad", GRID.cell_connectivity.reshape(-1, 4)[:, [0, 1, 3, 2]])]
        )
        for t, u, p in zip(TS, U, P, strict=True):
            writer.write_data(t, {"U": u}, {"p": [p]})


@pytest.mark.parametrize("name", ["s.pvd", "s_*.vtu", "s_*.vtk", "s.xdmf"])
def test_point_and_cell_fields_are_read_with_their_volumes(name):
    write_xdmf() if "xdmf" in name else write_series("vtk" if "vtk" in name else "vtu")
    run = jopinf.read(name, states=["U", "p"])
    np.testing.assert_allclose(run.ts, TS)
    np.testing.assert_array_equal(run.states, np.c_[U.reshape(12, -1), P])
    volumes = run.layout.volumes()
    np.testing.assert_allclose([volumes[:36].sum(), *volumes[36:]], [3 * 16, *AREAS])
    with pytest.raises(ValueError, match=r"could each be the states.*'U' \(12, 12, 3\) on points"):
        jopinf.read(name)


def test_a_mesh_that_is_numbered_otherwise_is_matched_by_position():
    write_series()
    like, order = jopinf.read("s.pvd", states="p").layout, [4, 0, 5, 2, 1, 3]
    grid = pv.UnstructuredGrid(
        {pv.CellType.PIXEL: GRID.cell_connectivity.reshape(-1, 4)[order]}, GRID.points
    )
    grid.cell_data["p"] = P[3, order]
    grid.save("other.vtu")
    np.testing.assert_array_equal(jopinf.read("other.vtu", like=like).states, P[[3]])
    grid.scale(1.1).save("other.vtu")
    with pytest.warns(UserWarning, match="lies on other points"):
        jopinf.read("other.vtu", like=like)


def test_a_moving_mesh_a_damaged_step_and_a_missing_extra_are_refused(monkeypatch):
    write_series(speed=1.0)
    with pytest.raises(ValueError, match="mesh changes over time"):
        jopinf.read("s.pvd", states="p")
    write_series()
    step = pathlib.Path("s_5.vtu")
    step.write_bytes(step.read_bytes()[:-300])
    with pytest.raises(ValueError, match=r"s_5\.vtu.*damaged"):
        jopinf.read("s.pvd", states="p")
    monkeypatch.setitem(sys.modules, "pyvista", None)
    with pytest.raises(ValueError, match=r"pip install '\.\[mesh\]'"):
        jopinf.read("s.pvd", states="p")


def test_exodus_keeps_its_names_and_the_order_of_its_nodes():
    cells = GRID.cell_connectivity.reshape(-1, 4)[::-1, [0, 1, 3, 2]]
    meshio.write_points_cells(
        "a.exo", GRID.points, [("quad", cells)], point_data={"heat": U[0, :, 0]}
    )
    with netCDF4.Dataset("a.exo", "a") as file:
        file["time_whole"][:], file["vals_nod_var1"][:] = TS, U[..., 0]
        file["eb_prop1"][:] = 1
    run = jopinf.read("a.exo", states="heat")
    np.testing.assert_allclose(run.states, U[..., 0], rtol=1e-6)
    np.testing.assert_allclose(run.ts, TS, rtol=1e-6)
    np.testing.assert_array_equal(jopinf.read("a.exo", states="vals_nod_var1").states, run.states)


def write_case(case, region=""):
    """Write an OpenFOAM case of two cells in a row, whose volumes are 1 and 2.

    The initial pressure is uniform, and the field `age` is missing at time zero.
    """

    def write_file(name, kind, body):
        top, _, relative_path = name.partition("/")
        path = pathlib.Path(case, top, "" if top == "system" else region, relative_path)
        path.parent.mkdir(parents=True, exist_ok=True)
        header = f"version 2.0; format ascii; class {kind}; object {path.name};"
        path.write_text(f"FoamFile\n{{ {header} }}\n{body}\n")

    def format_list(rows):
        return f"{len(rows)} ( {' '.join(map(str, rows))} )"

    points = [f"({x} {y} {z})" for x in (0, 1, 3) for y, z in ((0, 0), (1, 0), (1, 1), (0, 1))]
    sides = [
        (a + i, a + (i + 1) % 4, a + 4 + (i + 1) % 4, a + 4 + i) for a in (0, 4) for i in range(4)
    ]
    faces = [(4, 5, 6, 7), (3, 2, 1, 0), (8, 9, 10, 11), *sides]
    write_file(
        "system/controlDict", "dictionary", "deltaT 0.1; writeControl timeStep; writeInterval 1;"
    )
    write_file("constant/transportProperties", "dictionary", "nu [0 2 -1 0 0 0 0] 0.02;")
    write_file("constant/polyMesh/points", "vectorField", format_list(points))
    write_file(
        "constant/polyMesh/faces", "faceList", format_list([format_list(face) for face in faces])
    )
    write_file("constant/polyMesh/owner", "labelList", format_list([0, 0, 1, *[0] * 4, *[1] * 4]))
    write_file("constant/polyMesh/neighbour", "labelList", format_list([1]))
    write_file(
        "constant/polyMesh/boundary",
        "polyBoundaryMesh",
        "1 ( w { type wall; nFaces 10; startFace 1; } )",
    )
    for i, t in enumerate(TS):
        field = f"nonuniform List<scalar> {format_list(P[i, :2])}" if i else "uniform 1"
        walls = "boundaryField { w { type zeroGradient; } }"
        body = f"dimensions [0 0 0 0 0 0 0]; internalField {field}; {walls}"
        for name in ("p", "age") if i else ("p",):
            write_file(f"{t:g}/{name}", "volScalarField", body)


def test_an_openfoam_case_is_read_from_time_zero_and_left_unchanged():
    write_case("case")
    files_before = sorted(pathlib.Path().rglob("*"))
    run = jopinf.read("case", states="p", params="nu")
    np.testing.assert_allclose(run.states, np.r_[[[1, 1]], P[1:, :2]], rtol=1e-6)
    np.testing.assert_allclose([*run.params, *run.layout.volumes()], [0.02, 1, 2])
    with pytest.warns(UserWarning, match="first step, which lacks 'age'"):
        np.testing.assert_allclose(jopinf.read("case", states="age").ts, TS[1:])
    assert sorted(pathlib.Path().rglob("*")) == files_before


def test_a_backup_of_a_field_is_not_read_and_a_dotted_name_stays_whole():
    write_case("case")
    for path in pathlib.Path("case").glob("*/p"):
        path.rename(path.with_name("alpha.water"))
    start = pathlib.Path("case/0/alpha.water").read_text()
    pathlib.Path("case/0/alpha.water.orig").write_text(start.replace("uniform 1", "uniform 0"))
    run = jopinf.read("case", states="alpha.water")
    np.testing.assert_array_equal(run.states[0], [1, 1])
    jopinf.write("out.pvd", run)
    np.testing.assert_array_equal(jopinf.read("out.pvd", states="alpha.water").states, run.states)


def test_a_collated_case_gives_all_its_times():
    write_case("case")
    for path in [*pathlib.Path("case").glob("[0-9]*/*"), *pathlib.Path("case").glob("c*/poly*/*")]:
        piece = pathlib.Path("case/processors1", path.relative_to("case"))
        piece.parent.mkdir(parents=True, exist_ok=True)
        header = f"version 2.0; format binary; class decomposedBlockData; object {path.name};"
        block = path.read_text()
        piece.write_text(f"FoamFile\n{{ {header} }}\n// Processor0\n{len(block)}\n({block})\n")
    for time in pathlib.Path("case").glob("[0-9]*"):
        if time.name != "0":
            shutil.rmtree(time)
    np.testing.assert_allclose(jopinf.read("case", states="p").states[1:], P[1:, :2], rtol=1e-6)


def test_the_unsplit_mesh_of_a_case_with_regions_is_named_as_left_out(capsys):
    write_case("case")
    for time in pathlib.Path("case").glob("[0-9]*"):
        if time.name != "0":
            shutil.rmtree(time)
    write_case("case", "heater")
    np.testing.assert_allclose(jopinf.read("case", states="p").states[1:], P[1:, :2], rtol=1e-6)
    assert main(["inspect", "case", "--states", "p"]) == 0
    assert "the unsplit mesh" in capsys.readouterr().out


@pytest.mark.parametrize(
    "entries",
    [
        "oil { nu 7; } nu 0.5;",
        "nu 7; /* nu 8; */ nu nu [0 2 -1 0 0 0 0] 0.5; // nu 9;",
        "base 0.5; nu $base;",
        'nu 7;\n#include "more"\n',
    ],
)
def test_a_parameter_is_read_as_the_solver_reads_it(entries):
    write_case("case")
    pathlib.Path("case/constant/transportProperties").write_text(entries)
    pathlib.Path("case/constant/more").write_text("nu 0.5;")
    assert jopinf.read("case", states="p", params="nu").params.tolist() == [0.5]


def write_exodus_blocks(variables):
    """Write row.e, an Exodus file of four squares in a row, with these element variables.

    The squares lie in two blocks whose IDs are in falling order, and the file has a side set.
    """
    with netCDF4.Dataset("row.e", "w", format="NETCDF3_64BIT_OFFSET") as file:

        def add_variable(name, kind, axes, values, /, **attributes):
            for axis, size in zip(axes, np.shape(values), strict=True):
                if axis not in file.dimensions:
                    file.createDimension(axis, None if axis == "time_step" else size)
            file.createVariable(name, kind, axes).setncatts(attributes)
            file[name][:] = values

        versions = dict.fromkeys(("api_version", "version"), np.float32(8.11))
        file.setncatts(versions | {"floating_point_word_size": np.int32(8), "title": ""})
        file.file_size = np.int32(1)
        for axis, size in {"num_dim": 2, "num_elem": 4, "len_string": 33}.items():
            file.createDimension(axis, size)
        add_variable("time_whole", "f8", ["time_step"], TS)
        add_variable("coordx", "f8", ["num_nodes"], np.arange(10) // 2)
        add_variable("coordy", "f8", ["num_nodes"], np.arange(10) % 2)
        letters = np.array(list(variables), "S33").view("S1").reshape(-1, 33)
        add_variable("name_elem_var", "S1", ["num_elem_var", "len_name"], letters)
        for kind, axis, ids in (("eb", "num_el_blk", [9, 3]), ("ss", "num_side_sets", [1])):
            add_variable(f"{kind}_prop1", "i4", [axis], ids, name="ID")
            add_variable(f"{kind}_status", "i4", [axis], np.ones_like(ids))
        add_variable("elem_ss1", "i4", ["num_side_ss1"], [1])
        add_variable("side_ss1", "i4", ["num_side_ss1"], [4])
        for block, cells in ((1, np.array([0, 1])), (2, np.array([2, 3]))):
            axis, corners = f"num_el_in_blk{block}", 2 * cells[:, None] + [1, 3, 4, 2]
            axes = [axis, f"num_nod_per_el{block}"]
            add_variable(f"connect{block}", "i4", axes, corners, elem_type="QUAD4")
            for j, values in enumerate(variables.values(), 1):
                add_variable(
                    f"vals_elem_var{j}eb{block}", "f8", ["time_step", axis], values[:, cells]
                )


def test_exodus_values_stay_with_their_elements_and_components_keep_their_axes():
    values = np.outer(1 + TS, np.arange(4) + 0.5)
    write_exodus_blocks({"s_xx": values, "s_xy": -values, "v_x": 2 * values, "v_z": 3 * values})
    run = jopinf.read("row.e", states="s_xx")
    np.testing.assert_allclose(run.states[0], run.layout.mesh.positions["cell"][:, 0])
    vectors = jopinf.read("row.e", states="v").states
    np.testing.assert_allclose(vectors, values[..., None] * [2, 0, 3])


@pytest.mark.parametrize("name", ["row.e", "s_11.vtk"])
def test_a_file_that_is_cut_in_its_last_values_is_refused(name):
    write_exodus_blocks({"u": np.outer(1 + TS, np.ones(4))})
    write_series("vtk")
    os.truncate(name, os.path.getsize(name) - 12)
    with pytest.raises(ValueError, match="cut short"):
        jopinf.read(name.replace("11", "*"), states="u" if name == "row.e" else "U")


def test_polyhedra_are_written_with_the_arrays_that_every_paraview_reads():
    outline = [(0, 0), (2, 0), (2, 1), (1, 2), (0, 1)]
    walls = [[4, i, (i + 1) % 5, (i + 1) % 5 + 5, i + 5] for i in range(5)]
    faces = [7, 5, 4, 3, 2, 1, 0, 5, 5, 6, 7, 8, 9, *np.ravel(walls)]
    points = np.array([(x, y, z) for z in (0.0, 1.0) for x, y in outline])
    for i in range(3):
        grid = pv.UnstructuredGrid([len(faces), *faces], [pv.CellType.POLYHEDRON], points)
        grid.point_data["p"] = i + points[:, 0]
        grid.save(f"in_{i}.vtu")
    jopinf.write("out.pvd", jopinf.read("in_*.vtu", dt=1.0))
    first_file = min(pathlib.Path("out_steps").iterdir())
    assert b'Name="faceoffsets"' in first_file.read_bytes()
    assert pv.read(first_file).volume == pytest.approx(3)


@pytest.mark.slow
def test_the_commands_turn_a_series_into_paraview_files_and_a_report(capsys):
    write_series()
    steps = [f"s_{i}.vtu" for i in range(12)]
    options = "--states U,p --form A --rank 2 --inner-product volumes --method standard -o rom.h5"
    assert main(["fit", *sorted(steps), *options.split()]) == 0, capsys.readouterr().err
    for line in (
        "predict rom.h5 s.pvd -o out.pvd",
        "predict rom.h5 --initial s_0.vtu --times 0:1.1:12 -o out.pvd --force",
        "modes rom.h5 -o modes.pvd",
        "report rom.h5 s.pvd",
    ):
        assert main(line.split()) == 0, capsys.readouterr().err
    reader = pv.get_reader("out.pvd")
    reader.set_active_time_point(11)
    (last_grid,) = reader.read()
    np.testing.assert_allclose(reader.time_values, TS)
    np.testing.assert_array_equal(last_grid.points, GRID.points)
    np.testing.assert_allclose(last_grid.point_data["U"], U[-1], atol=1e-4)
    np.testing.assert_allclose(last_grid.cell_data["p"], P[-1], atol=1e-4)
    modes = jopinf.read("modes.pvd", states=["U", "p"])
    np.testing.assert_allclose(
        modes.states * modes.layout.volumes() @ modes.states.T, np.eye(2), atol=1e-12
    )
    page = pathlib.Path("report.html").read_text()
    assert "trained on" in page and 'alt="Modes of |U|"' in page

    pathlib.Path("out_steps/mine.txt").write_text("keep")
    assert main(["predict", "rom.h5", "s.pvd", "-o", "out.pvd", "--force"]) == 2
    assert pathlib.Path("out_steps/mine.txt").exists()


def test_a_grid_is_written_for_paraview_with_its_coordinates():
    xs, ys = np.array([0.0, 1, 3, 4]), np.array([5.0, 6, 7, 8, 9])
    np.savez("a.npz", t=TS, x=xs, y=ys, u=TS[:, None, None] + xs[:, None] * ys)
    jopinf.write("a.pvd", jopinf.read("a.npz"))
    first_grid = pv.read("a_steps/step_000000.vtu")
    np.testing.assert_allclose(first_grid["u"], first_grid.points[:, 0] * first_grid.points[:, 1])


@pytest.mark.filterwarnings("ignore:took the numbers")
@pytest.mark.parametrize(
    ("name", "states", "shape"),
    [
        ("diffusion.xdmf", None, (51, 2601)),
        ("diffusion.h5", None, (51, 2601)),
        ("noh.exo", ["DENSITY", "VELOCITY"], (31, 76)),
        ("velocity0.*.csv", "U", (6, 1500, 3)),
    ],
)
def test_the_output_of_real_solvers_is_read_with_the_right_shape(name, states, shape, public_data):
    assert jopinf.read(public_data / "solver-output" / name, states=states).states.shape == shape


def describe_block(t, shift, name="T"):
    """Return the XDMF grid of one triangle, whose values are 100 `shift` + `t` + (0, 1, 2)."""

    def format_item(values):
        shape, text = (
            " ".join(map(str, numbers)) for numbers in (np.shape(values), np.ravel(values))
        )
        return f'<DataItem Dimensions="{shape}">{text}</DataItem>'

    time = "" if t is None else f'<Time Value="{t}"/>'
    values = format_item(100 * shift + (t or 0) + np.arange(3))
    return f"""<Grid>{time}<Topology TopologyType="Triangle">{format_item([[0, 1, 2]])}</Topology>
    <Geometry GeometryType="XY">{format_item(np.eye(3, 2) + shift)}</Geometry>
    <Attribute Name="{name}">{values}</Attribute></Grid>"""


def describe_collection(kind, grids):
    return f'<Grid GridType="Collection" CollectionType="{kind}">{"".join(grids)}</Grid>'


def write_domain(name, *grids):
    pathlib.Path(name).write_text(f"<Xdmf><Domain>{''.join(grids)}</Domain></Xdmf>")


def test_each_xdmf_file_of_a_series_has_its_own_time(capsys):
    for i, t in enumerate((0.5, 0.75, 2.0)):
        write_domain(f"a{i}.xmf", describe_block(t, 0))
        write_domain(f"b{i}.xmf", describe_block(None, 0))
    assert jopinf.read("a?.xmf").ts.tolist() == [0.5, 0.75, 2]
    assert jopinf.read("b?.xmf", dt=2).ts.tolist() == [0, 2, 4]
    assert len(group_sources(sorted(pathlib.Path().glob("a?.xmf")), None)) == 1


@pytest.mark.parametrize("outer", ["Temporal", "Spatial"])
def test_each_xdmf_block_keeps_its_values(outer):
    blocks = np.array([[describe_block(t, shift) for shift in (0, 5)] for t in (1, 2)])
    inner, rows = ("Spatial", blocks) if outer == "Temporal" else ("Temporal", blocks.T)
    write_domain(
        "a.xmf", describe_collection(outer, (describe_collection(inner, row) for row in rows))
    )
    run = jopinf.read("a.xmf")
    np.testing.assert_array_equal(run.states[1], [2, 3, 4, 502, 503, 504])
    assert run.layout.mesh.positions["point"][3:, :2].min() == 5
    fields = (
        describe_collection("Temporal", (describe_block(t, 0, n) for t in (1, 2))) for n in "uv"
    )
    write_domain("b.xmf", *fields)
    assert jopinf.read("b.xmf", states=["u", "v"]).states.shape == (2, 2, 3)


def test_each_vtk_block_keeps_its_values_under_any_file_extension():
    first, coincident, shifted = GRID.copy(), GRID.copy(), GRID.translate([9, 0, 0])
    # The fin sticks out of the grids and is kept. The wall is a boundary, which is left out.
    fin, wall = pv.Line((0, 0, 0), (-3, 0, 0)), pv.Line((0, 0, 0), (1, 0, 0))
    first["T"], coincident["T"], shifted["p"] = np.arange(36.0).reshape(3, 12)
    fin["T"], wall["T"] = [50, 51], [98, 99]
    pv.MultiBlock([first, coincident, shifted, fin, wall]).save("a.vtm")
    os.rename("a.vtm", "a.xml")
    gaps = np.full(12, np.nan)
    np.testing.assert_array_equal(
        jopinf.read("a.xml", states="T").states[0], [*range(24), *gaps, 50, 51]
    )
    np.testing.assert_array_equal(
        jopinf.read("a.xml", states="p").states[0, 12:36], [*gaps, *range(24, 36)]
    )
    first.save("b.vtk")
    os.rename("b.vtk", "b.dat")
    np.testing.assert_array_equal(jopinf.read("b.dat").states, [range(12)])
