import os
import pathlib

# Four devices for the sharding tests. Tiny problems spend their time compiling, so LLVM's optimiser
# is off unless XLA_FLAGS, which comes last, turns it on.
os.environ["XLA_FLAGS"] = " ".join(
    ["--xla_force_host_platform_device_count=4 --xla_backend_optimization_level=0", os.environ.get("XLA_FLAGS", "")]
)

import jax

jax.config.update("jax_enable_x64", True)
# Tests that lower to the same program share one compilation, across workers and runs.
jax.config.update("jax_compilation_cache_dir", str(pathlib.Path(__file__).parents[1] / ".pytest_cache" / "xla"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
