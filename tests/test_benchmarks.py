"""The benchmarks run, and their two sides agree. No time is looked at."""

import json

import pytest

from benchmarks.__main__ import TOPICS, main


@pytest.mark.parametrize("topic", TOPICS)
def test_quick_form(topic, tmp_path, device, capsys):
    main([topic, "--quick", "--device", str(device), "--output", str(tmp_path)])
    rows = json.loads((tmp_path / "benchmarks.json").read_text())["rows"]
    printed = capsys.readouterr().out
    assert rows and all(row["work"] in printed for row in rows)
    assert (tmp_path / "benchmarks.png").stat().st_size > 0
