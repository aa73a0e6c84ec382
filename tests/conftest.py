import contextlib
import gc
import importlib.metadata
import os
import pathlib

# Four devices for the sharding tests. Tiny problems spend their time compiling, so XLA takes its quickest way,
# unless AS_USERS_COMPILE is set.
_FLAGS = ["--xla_force_host_platform_device_count=4"]
if not os.environ.get("AS_USERS_COMPILE"):
    _FLAGS += ["--xla_backend_optimization_level=0", "--xla_llvm_disable_expensive_passes=true"]
    if importlib.metadata.version("jaxlib").startswith("0.10."):
        _FLAGS += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]
os.environ["XLA_FLAGS"] = " ".join([*_FLAGS, os.environ.get("XLA_FLAGS", "")])
# Workers run side by side, on the same cores and the same card.
os.environ |= {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}

import jax  # noqa: E402
import pytest  # noqa: E402

from tests.support.accelerator import IS_CPU, as_on_an_accelerator  # noqa: E402
from tests.support.resuming import Passed  # noqa: E402

jax.config.update("jax_enable_x64", True)
# Tests that lower to the same program share one compilation, across workers and runs.
jax.config.update("jax_compilation_cache_dir", str(pathlib.Path(__file__).parents[1] / ".pytest_cache" / "xla"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)

# Tracing makes millions of objects, which the collector would visit over and over.
gc.set_threshold(100_000, 20, 100)


def pytest_addoption(parser):
    parser.addoption("--resume", action="store_true", help="skip the tests that have passed on this very code")


def pytest_configure(config):
    if config.option.resume:
        config.pluginmanager.register(Passed(config.rootpath))


@pytest.fixture(scope="module", autouse=True)
def _forget_compiled_programs():
    """A worker that kept them all would grow to many gigabytes."""
    yield
    jax.clear_caches()
    gc.collect()


@pytest.fixture
def accelerator():
    """Runs a test with the code that an accelerator gets."""
    with as_on_an_accelerator():
        yield


@pytest.fixture(params=["cpu", pytest.param("accelerator", marks=pytest.mark.ci)] if IS_CPU else ["accelerator"])
def side(request):
    """Runs a test as it is, and again with the code that an accelerator gets."""
    with as_on_an_accelerator() if request.param == "accelerator" else contextlib.nullcontext():
        yield request.param
