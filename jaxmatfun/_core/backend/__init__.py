"""The choice between native kernels and portable JAX code, and what only the CPU needs."""
