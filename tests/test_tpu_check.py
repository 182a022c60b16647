import sys

import pytest

from benchmarks import tpu_check
from espjax.config.loading import packaged_configs


def test_it_covers_every_packaged_config():
    assert {name.partition(":")[0] for name in tpu_check.all_configs()} == set(packaged_configs())


def test_it_stops_before_loading_libtpu_where_there_is_a_network(monkeypatch, capsys):
    monkeypatch.setattr(tpu_check, "has_network", lambda: True)
    monkeypatch.setattr(sys, "argv", ["tpu_check"])
    with pytest.raises(SystemExit, match="2"):
        tpu_check.main()
    assert "unshare -n" in capsys.readouterr().err
    assert "libtpu" not in sys.modules


@pytest.mark.parametrize(
    ("ipv4", "ipv6", "expected"),
    [
        ("", "00 00 ffffffff lo\n", False),
        ("eth0\t00\t01\n", "", True),
        ("", "fe80 40 eth0\n", True),
    ],
)
def test_any_route_but_loopback_is_a_network(tmp_path, ipv4, ipv6, expected):
    (tmp_path / "route").write_text(f"Iface\tDestination\tGateway\n{ipv4}")
    (tmp_path / "ipv6_route").write_text(ipv6)
    assert tpu_check.has_network(tmp_path) == expected
