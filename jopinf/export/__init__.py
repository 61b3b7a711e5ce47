"""Export of a ROM as C99 code, or as a Functional Mock-up Unit (FMU) of FMI 2.0.

`ROM.export` calls `files.export`. That finds the named signals (`interface`) and the default start
(`start`), and `source` fills in the C templates with the tables that `polynomials` makes. For an
FMU, `fmu` then adds the FMI functions, a description of the `variables`, and the binaries that
`compilers` builds.
"""
