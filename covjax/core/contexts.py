"""Facts about a run that choose its kernels as it is traced. Each is part of the key of `jit`'s caches."""

import jax

# Any device runs the programs that suit a GPU.
sweeping = jax.make_user_context(False)
# A second kernel that is only a few times faster is not worth compiling.
hurrying = jax.make_user_context(False)
# Every row so far has all of its assets or none, so no kernel for gaps is compiled.
gapless = jax.make_user_context(False)


def is_for_cpu() -> bool:
    """Whether the default device is a CPU. The verbs name theirs, and tracing only its way keeps a cold start short."""
    device = jax.default_device.value
    return getattr(device, "platform", device) == "cpu"
