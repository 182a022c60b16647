import dataclasses

import pytest

from benchmarks import comparison
from benchmarks.prepare import write_case
from benchmarks.rows import ROWS

ROW = "cwt_pooled_pywt"


@pytest.mark.slow
def test_times_are_not_compared_unless_the_outputs_agree(tmp_path, monkeypatch, capsys):
    # PyWavelets is near, but not equal: see "Method" in docs/reference/performance.md.
    monkeypatch.setitem(ROWS, ROW, dataclasses.replace(ROWS[ROW], tolerance=1e-6))
    write_case(ROWS[ROW], tmp_path / ROW)
    with pytest.raises(SystemExit, match=r"PyWavelets differs from espjax by 0\.0"):
        comparison.compare(ROW, tmp_path / ROW)
    assert f"{ROW}, espjax: " in capsys.readouterr().err
