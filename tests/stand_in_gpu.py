"""A second CPU client that passes for a GPU, so that our code takes every choice that it takes for one."""

from contextlib import contextmanager

import jax
import pytest
from jax._src import xla_bridge

CARD = xla_bridge.make_cpu_client().devices()[0]


@contextmanager
def as_default_device():
    devices = jax.local_devices

    def local_devices(backend=None):
        return devices(backend="cpu") if backend == "cpu" else [CARD]

    def on_the_card(value, otherwise):
        return property(lambda device: value if device is CARD else otherwise.fget(device))

    with pytest.MonkeyPatch.context() as patch, jax.default_device(CARD):
        patch.setattr(jax, "local_devices", local_devices)
        patch.setattr(jax.Device, "platform", on_the_card("gpu", jax.Device.platform))
        patch.setattr(jax.Device, "device_kind", on_the_card("stand-in", jax.Device.device_kind))
        yield CARD
