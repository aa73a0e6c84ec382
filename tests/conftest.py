import os

# Four devices for the sharding tests. Tiny test problems spend their time compiling, not running.
os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=4 " + os.environ.get("XLA_FLAGS", "")

import jax

jax.config.update("jax_enable_x64", True)
