import dataclasses

import pytest
from tensorflow_datasets.core.example_serializer import ExampleSerializer
from tensorflow_datasets.proto import tf_example_pb2

from espjax.core.cohort import Credit
from espjax.datasets import records
from espjax.datasets.store import EspjaxWindows
from espjax.features.cwt import Cwt
from espjax.features.raw import Raw
from tests.fixtures.plans import RATE, formula_plan


@pytest.mark.parametrize("time_first", [False, True])
@pytest.mark.parametrize("front_end", [Raw(RATE, 256), Cwt(RATE, 256, scales=4, lowest=4.0)])
def test_a_record_is_the_one_that_tfds_writes(tmp_path, front_end, time_first):
    builder = EspjaxWindows(formula_plan(), front_end, tmp_path)
    shard = dataclasses.replace(builder.contents.splits["train"][-1], time_first=time_first)
    *_, (_, example) = shard()
    shape = (None, *example["inputs"].shape[1:])
    features = builder._describe(shape, front_end.stored_dtype, Credit("")).features
    serializer = ExampleSerializer(features.get_serialized_info())

    record = records.serialize(example)
    theirs = serializer.get_tf_example(features.encode_example(example))
    assert tf_example_pb2.Example.FromString(record) == theirs
    assert records.inputs_of(record) == example["inputs"].tobytes()
