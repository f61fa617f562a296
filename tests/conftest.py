import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings
from jax.experimental.compilation_cache import compilation_cache as compiled

from jaxabc.engine import programs

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# Compiling is most of the suite's time. The bookkeeping between simulations is left unoptimised,
# and a program that two tests share is compiled once.
programs._QUICK_OPTIONS["xla_backend_optimization_level"] = 0


# These would take the default suite past ten minutes, so CI runs them as a step of their own.
THOROUGH = (
    "algorithms/",
    "analysis/test_amortised.py",
    "analysis/test_density.py",
    "core/test_while_loop.py",
    "engine/test_accelerator.py",
    "engine/test_cuda.py",
    "engine/test_devices.py",
    "engine/test_tuning.py",
    "io/test_killing.py",
    "models/dna/test_augmented.py",
    "models/dna/test_mutation.py",
    "models/test_microsatellites.py",
    "models/populations/",
    "release/test_stored_runs.py",
    "samplers/test_hard_priors.py",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.relative_to(Path(__file__).parent).as_posix().startswith(THOROUGH):
            item.add_marker(pytest.mark.thorough)


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    own = tmp_path_factory.getbasetemp()
    shared = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    os.environ["XDG_CACHE_HOME"] = str(shared / "cache")  # For the command, in other processes.
    if not jax.config.jax_compilation_cache_dir:
        jax.config.update("jax_compilation_cache_dir", str(shared / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    compiled.reset_cache()


@pytest.fixture
def real_data():
    """The folder of published data sets, which the project may not redistribute."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the published data sets are not beside this checkout")
    return folder


@pytest.fixture
def quick_compiler(monkeypatch):
    """For tests of tiny simulators, which take far longer to compile than to run."""
    if "xla_cpu_use_fusion_emitters" in programs._QUICK_OPTIONS:
        monkeypatch.setitem(programs._CPU_OPTIONS, "xla_cpu_use_fusion_emitters", False)


@pytest.fixture
def unoptimised(quick_compiler, monkeypatch):
    """For tests that compile many of the engine's programs, and run each only briefly."""
    monkeypatch.setitem(programs._CPU_OPTIONS, "xla_backend_optimization_level", 0)
