import re
import sys

import pytest

from pypsa_ocd import clear
from tests.small_cases import two_buses


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", ["newton", "ocd"])
def test_a_pipe_gets_plain_lines_with_each_phase_and_the_way_to_go(method, capfd):
    clear(*two_buses(), method=method, progress=True)
    text = capfd.readouterr().err
    assert not set(text) & {"\r", "\x1b"}
    first = rf"{method}: iteration 1, cost \S+, mismatch \S+ MW, gap to fall \S+-fold\n"
    last = rf"{method}: iteration \d+, cost 1,0\d\d\.\d\d, mismatch \S+ MW\n"
    order = "checking the inputs", "building the market", first, last, "collecting the results"
    assert re.search(".*".join(order), text, re.DOTALL)


def test_a_terminal_gets_one_line(capfd, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    clear(*two_buses())
    text = capfd.readouterr().err
    assert text.count("\n") == 1
    assert "\rbuilding the market" in text
