import os

# Four devices for the sharding tests. Tiny problems spend their time compiling, so LLVM's optimiser
# is off unless XLA_FLAGS, which comes last, turns it on.
os.environ["XLA_FLAGS"] = " ".join(
    ["--xla_force_host_platform_device_count=4 --xla_backend_optimization_level=0", os.environ.get("XLA_FLAGS", "")]
)

import jax

jax.config.update("jax_enable_x64", True)
