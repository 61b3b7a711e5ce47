import gc
import importlib.metadata
import os
import pathlib
import tempfile

# Set before JAX starts: three devices for sharding, and one thread for each test process.
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["JAX_NUM_CPU_DEVICES"] = "3"
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["MPLBACKEND"] = "Agg"
# Compiling is most of the suite's time, so its processes share what they have compiled.
if "JOPINF_CACHE" not in os.environ:
    CACHE = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    os.environ["JOPINF_CACHE"] = CACHE.name
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", CACHE.name)
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.05"
# Nor do they optimise it. The examples, the manual and the benchmark run with XLA's own settings.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    + " --xla_cpu_use_fusion_emitters=false" * importlib.metadata.version("jax").startswith("0.10"),
)
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"

import hypothesis
import jax
import pytest

from tests import shapes

shapes.install()

import jopinf  # noqa: E402 (the checks apply only to later imports)

gc.set_threshold(200_000, 50, 100)  # traces leave millions of objects that stay alive
jax.config.update("jax_enable_x64", True)
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=15, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session")
def heat():
    return jopinf.problems.CubicHeat()


@pytest.fixture(scope="session")
def heat_runs(heat):
    return heat.training_runs()


@pytest.fixture(scope="session")
def heat_rom(heat, heat_runs):
    return jopinf.fit(heat_runs, heat.form, rank=5, inner_product=heat.mass)


@pytest.fixture(scope="session")
def public_data():
    folder = pathlib.Path(os.environ.get("JOPINF_DATA", "absent"))
    if not (folder / "pinns_AC.mat").exists():
        pytest.skip("the public data is absent; set JOPINF_DATA to its folder")
    return folder


@pytest.fixture
def compilations():
    """A list that grows by a name with each function that JAX lowers."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True)
def room_for_programs():
    """What tests compile under their own `jit` maps memory, and Linux allows 65,530 maps."""
    yield
    maps = pathlib.Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()
