"""Readers and writers of users' data, behind `jopinf.read`, `read_runs`, `write` and the commands.

`reading` takes a file through these stages:

1. Format detection. `formats.read_file` recognises the format by the first bytes and calls its
   reader: `containers` (NumPy, MATLAB up to v7, Matrix Market), `hdf5`, `netcdf`, `exodus`,
   `meshes` (VTK, EnSight), `xdmf`, `foam`, `modelica` or `tables` (text, Excel).
2. Named arrays or a table. Every reader returns either a `contents.Contents`, which holds named
   arrays, or a `tables.Table`, which holds columns of numbers. The later stages know only these two
   classes. `points` converts a table with a row for each mesh point into `Contents`, and `series`
   joins files or arrays that each hold one time step.
3. Splitting into runs. `array_runs` splits `Contents`, and `table_runs` splits a `Table`.
4. Choice of times and states. `arrays.interpret_arrays` or `columns.interpret_table` finds the
   times, and assigns arrays or columns to the roles. A role is one of "states", "inputs",
   "outputs", "params" and "derivatives". The user's options (`choices.Choices`) come first, and
   guesses from names and shapes fill in the rest. An uncertain guess gives a warning, and an
   ambiguous file raises `choices.UnclearFileError`. Both name the option that settles the matter.
5. The `Trajectory`. `events` merges rows that have the same time, `reading` builds the
   `Trajectory`, and `signals` adds any inputs and outputs that lie in other files.

To add a format, write a function that takes a path and returns `Contents` or a `Table`, and return
that function from `formats._choose_reader` for the format's first bytes. If `formats` lists the
format as unsupported, remove that entry. The later stages need no change. Wrap large arrays in a
`contents.LazyArray`, so that they stay on the disk. For fields on a mesh, `meshes.convert_blocks`
turns a pyvista data set into `Contents`, and `meshes.build_timed_series` joins the time steps.

`writing` goes the other way, with `paraview` and `vtu` for ParaView's files. `atomic` ensures that
a failed write leaves no partial file.
"""
