"""Benchmarks of jopinf's speed and accuracy. Run each from the root of the repository.

    python -m bench                    Time and memory, beside other implementations
    python -m bench.unseen             Errors on unseen runs of small full models
    python -m bench.pinned             A check that those errors have not grown
    python -m bench.accuracy FOLDER    Errors on public data, beside those of `opinf`
    python -m bench.error_bars         How often the error bars hold the truth
    python -m bench.studies            Credible bands, greedy training and energy preservation
    python -m bench.chips              Compilation for a GPU or a TPU (use `make chips`)

Each explains its options under `--help`. The public data is not part of the repository:
`bench.public_data` and `bench.solver_runs` name its files.
"""
