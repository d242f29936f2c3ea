"""Which device a computation runs on."""

from typing import Any

import jax

Device = Any  # jax.Device, which is a native class without type stubs
_PLATFORMS = ("gpu", "tpu", "cpu")


def available_devices() -> dict[str, Device]:
    """Every device that JAX can use here, by name ("gpu:0", "cpu:0"), the preferred one first."""
    found = {}
    for platform in _PLATFORMS:
        try:
            found.update({f"{platform}:{i}": device for i, device in enumerate(jax.local_devices(backend=platform))})
        except RuntimeError:  # JAX's way of saying that it has no such backend
            continue
    return found


def pick_device(request: str | Device | None = None) -> Device:
    """The device asked for ("cpu", "gpu", "gpu:1" or a jax.Device), or else JAX's default: a GPU if it has one."""
    if request is None or request == "auto":
        return pick_device(jax.config.values["jax_default_device"] or jax.local_devices()[0])
    if isinstance(request, jax.Device):
        return request
    name = str(request).strip().lower().replace("cuda", "gpu")
    found = available_devices()
    device = found.get(name if ":" in name else f"{name}:0")
    if device is None:
        advice = "Choose one of those"
        if name.startswith("gpu") and "gpu:0" not in found:
            advice += ", or, on a machine with an NVIDIA GPU, install covjax with its `cuda` extra"
        raise ValueError(f"Device {request!r} is not available. JAX sees: {', '.join(found)}. {advice}.")
    return device


def device_name(device: Device) -> str:
    """The name by which `pick_device` knows a device."""
    return next((name for name, known in available_devices().items() if known == device), str(device))
