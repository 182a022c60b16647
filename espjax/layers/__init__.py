"""Layers that the models share, and the names of the axes that a batch is spread over."""

DEVICE_AXIS = "device"
EXAMPLE_AXIS = "example"
# Of a CPU's devices when all of them work on the same window.
CORE_AXIS = "core"

# Give this to `nn.BatchNorm(axis_name=...)`, so that it sees the whole batch.
BATCH_AXES = (DEVICE_AXIS, EXAMPLE_AXIS)
