"""Layers that the models share, and the names of the axes that a batch is spread over."""

DEVICE_AXIS = "device"
EXAMPLE_AXIS = "example"

# Give this to `nn.BatchNorm(axis_name=...)`, so that it sees the whole batch.
BATCH_AXES = (DEVICE_AXIS, EXAMPLE_AXIS)
