import pytest

from pypsa_ocd import InputError, read_network
from pypsa_ocd.io.matpower_tables import parse_case

CASE = """function mpc = two
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 380 1 1.1 0.9; 2 1 100 0 0 0 2 1 0 380 1 1.1 0.9];
mpc.gen = [1 0 0 0 0 1 100 1 300 0; 2 0 0 0 0 1 100 1 300 0];
mpc.branch = [1 2 0 0.1 0 200 0 0 0 0 1 -360 360];
mpc.gencost = [2 0 0 2 10 0; 2 0 0 2 50 0];
"""
WEAK = "branch = [1 2 0 0.1 0 40 0 0 0 0 1 -360 360];"


def written(tmp_path, text):
    (tmp_path / "two.m").write_text(text)
    return tmp_path / "two.m"


@pytest.mark.parametrize(
    ("code", "rating"),
    [
        (f"mpc.{WEAK}", 40),
        (f"if 0\nmpc.{WEAK}\nend", 200),
        (f"if (false), mpc.{WEAK} end", 200),
        (f"if 0 mpc.{WEAK} end", 200),
        (f"if 1 mpc.{WEAK} end", 40),
        (f"if 0\nfor i = 1:2\nx(end) = f(i);\nend\nelse\nmpc.{WEAK}\nend", 40),
        (f"if 1\nelseif x\nelse\nmpc.{WEAK}\nend", 200),
        (f"if 0\nreturn\nelseif ~0\nmpc.{WEAK}\nend\nend", 40),
        (f"return\nmpc.{WEAK}", 200),
        (f"if true, return; end\nmpc.{WEAK}", 200),
        (f"end\nfunction mpc = other\nmpc.{WEAK}\nend", 200),
        (f"%{{\n%{{\n%}}\nmpc.{WEAK}\n%}}", 200),
        (f"old.{WEAK}\n{WEAK}", 200),
        (f"mpc.old.{WEAK}", 200),
        (f'mpc.note = "100 % it\'s ["; mpc.{WEAK} # a remark', 40),
        (f"define_constants; fprintf('x = %d; mpc.{WEAK}', 1);", 200),
    ],
)
def test_a_table_is_what_matlab_would_leave_in_it(code, rating, tmp_path):
    assert parse_case(written(tmp_path, CASE + code)).table("branch").rate[1] == rating


@pytest.mark.parametrize(
    "code",
    [
        "mpc.branch(mpc.branch(:,6) >= 100, 6) = 40;",
        "mpc.branch(:, 6) *= 0.2;",
        "mpc.baseMVA *= 2;",
        "if 1, mpc.branch(1, 6) = 40; end",
        f"if nargin > 0, mpc.{WEAK} end",
        f"if 0 || x, mpc.{WEAK} end",
        f"for i = [], mpc.{WEAK} end",
        "mpc.('branch') = [];",
        "mpc(1).branch = [];",
        "[mpc, x] = deal(1, 2);",
        "eval('mpc.branch(1, 6) = 40');",
        "x = evalc('mpc.branch(1, 6) = 40');",
        "load other.mat",
        "WEAKEN",
        "clear",
        "pi = 3;",
    ],
)
def test_a_statement_that_may_change_the_case_is_refused_with_its_line(code, tmp_path):
    with pytest.raises(InputError, match=r"line 7 .*savecase"):
        parse_case(written(tmp_path, CASE + code))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.1 0 200", "0,1 0 200", "'0,1', which looks like a decimal comma"),
        ("2 1 100 0", "2 100 0", "row 2 of mpc.bus has 12 columns, and row 1 has 13"),
        ("2 1 100 0", "2 1 NaN 0", "row 2 of mpc.bus has a missing value"),
        ("2 50 0", "2 NaN 0", "gencost row of 'gen 2' holds NaN"),
        ("-360 360]", "-360 360]'", "must hold plain numbers"),
    ],
)
def test_a_table_that_cannot_be_meant_is_refused(old, new, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_network(written(tmp_path, CASE.replace(old, new)))


def test_version_1_has_its_tables_in_variables(tmp_path):
    text = CASE.replace("mpc.", "").replace("mpc =", "[baseMVA, bus, gen, branch, gencost] =")
    assert parse_case(written(tmp_path, text)).table("branch").rate[1] == 200


def test_every_table_that_is_left_out_is_named(tmp_path):
    names = ["A", "areas", "convdc", "dclinecost", "if.lims", "reserves.req", "softlims.RATE_A.ub"]
    text = CASE + "".join(f"mpc.{name} = [];\n" for name in names)
    with pytest.warns(UserWarning, match=".*".join(name.split(".")[0] for name in names)):
        read_network(written(tmp_path, text))
