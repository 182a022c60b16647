"""A window's record: the `tf.train.Example` that TFDS would write, without its checks of each."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from tensorflow_datasets.proto import tf_example_pb2


def serialize(example: Mapping[str, Any]) -> bytes:
    """Takes what `Shard` yields. Arrays and floats are tensors that are encoded as bytes."""
    record = tf_example_pb2.Example()
    features = record.features.feature
    for key, value in example.items():
        if isinstance(value, int):
            features[key].int64_list.value.append(int(value))
        else:
            stored = value if isinstance(value, bytes) else np.asarray(value).tobytes()
            features[key].bytes_list.value.append(stored)
    return record.SerializeToString()


def inputs_of(record: bytes) -> bytes:
    return tf_example_pb2.Example.FromString(record).features.feature["inputs"].bytes_list.value[0]
