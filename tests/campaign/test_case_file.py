import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from prt_ray import BadInput, Categorical, Integer, Real
from prt_ray.campaign import case_file
from prt_ray.domain import Domain

DOMAIN = Domain({"force_x": Real(-1500, 1500), "steps": Real(-1, 1)})
CLEAN = "force_x,steps\n1234.5,-0.25\n-3,1e-05\n"


def read(tmp_path, content, domain=DOMAIN):
    path = tmp_path / "cases.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return case_file.read(path, domain).tolist()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t").upper(),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        'My cases, "v2"\n,\n\n' + CLEAN + ",\n\n",
        'Force X , X_Steps\n"1234,5","-0,25"\n\n-3,"0,00001"',
        'force_x,steps\n"1,234.5",\u22120.25\n-3,1E-5\n',
        "force_x;steps;\n1.234,5;-0,25;\n-3;1,00E-05;\n",
        "force_x;steps\n1\u00a0234,5;-0,25\n-3;0,00001\n",
        "note,x_steps,steps,x_force_x\ncafé,-0.25,77,1234.5\n,1e-5,78,-3\n".encode("cp1252"),
    ],
)
def test_csv_as_people_save_it_gives_the_clean_values(tmp_path, content):
    assert read(tmp_path, content) == [[1234.5, -0.25], [-3, 1e-5]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("force_x,steps\n", "no cases"),
        ("force_x,stops\n1,1\n", "no column 'steps'"),
        ("force_x,steps,STEPS\n1,1,1\n", "2 columns for 'steps'"),
        ("Title\n\nforce_x,steps\n1,1\n\n1,\n", "row 6: 'steps' is empty"),
        ("force_x,steps\n1\n", "row 2: 'steps' is empty"),
        ("force_x,steps\n1,nan\n", "row 2: .* not a finite number"),
        ("force_x,steps\n1,1e999\n", "row 2: .* not a finite number"),
        ("force_x,steps\n1 2,0\n", "row 2: .* not a finite number"),
        ("force_x,steps\n1,0\n1,1.00001\n", "row 3: .* outside the domain"),
        ("force_x,steps\n1,0,0,5\n", "row 2: it has more cells"),
        ('force_x,steps\n"1,234",0\n', "row 2: .* two ways"),
        ('force_x,steps,note\n1,0,"open\n2,0,b\n3,0,c\n', "quotes"),
        (b"PK\x03\x04...", "workbook"),
        (b"PAR1 but cut short", "cannot be read as Parquet"),
    ],
)
def test_a_fault_is_named_with_its_row(tmp_path, content, message):
    with pytest.raises(BadInput, match=message):
        read(tmp_path, content)


def test_a_value_past_the_bound_by_rounding_is_played_unclipped(tmp_path):
    assert read(tmp_path, "force_x,steps\n1500.002,0\n") == [[1500.002, 0]]


def test_choices_are_read_by_name_or_as_stored(tmp_path):
    domain = Domain({"road": Categorical(["dry", "black ice"]), "gear": Integer(1, 5)})
    assert read(tmp_path, "road,gear\nBlack Ice,2\n0,5.0\n", domain) == [[1, 2], [0, 5]]
    for row, message in (("snow,2", "one of dry, black ice"), ("dry,2.5", "whole numbers")):
        with pytest.raises(BadInput, match=message):
            read(tmp_path, f"road,gear\n{row}\n", domain)


@given(st.lists(st.tuples(st.floats(-1500, 1500), st.floats(-1, 1)), min_size=1, max_size=5))
def test_every_bit_of_a_value_survives(tmp_path_factory, rows):
    folder, expected = tmp_path_factory.mktemp("bits"), [list(row) for row in rows]
    text = "force_x,steps\n" + "".join(f"{a!r},{b!r}\n" for a, b in rows)
    assert read(folder, text) == read(folder, text.replace(",", ";").replace(".", ",")) == expected
    pq.write_table(
        pa.table(list(np.array(rows).T[::-1]), ["x_steps", "force_x"]), folder / "c.parquet"
    )
    assert case_file.read(folder / "c.parquet", DOMAIN).tolist() == expected


@given(st.binary(max_size=40) | st.text('0123456789,;.\n"e- ', max_size=30).map(str.encode))
def test_any_bytes_give_cases_in_the_domain_or_a_refusal(tmp_path_factory, tail):
    try:
        cases = read(tmp_path_factory.mktemp("any"), b"force_x,steps\n" + tail)
    except BadInput as refusal:
        assert "cases.csv" in str(refusal)
    else:
        assert (abs(np.array(cases)) <= [1500.01, 1.00001]).all()


@pytest.mark.parametrize("first", [0, 6, 7, 29, 30])
def test_stored_cases_come_back_in_blocks_from_any_case_on(monkeypatch, first):
    monkeypatch.setattr(case_file, "BLOCK_VALUES", 14)
    cases = np.random.default_rng(0).random((30, 2))
    blocks = list(case_file.blocks(case_file.to_parquet(cases, Domain.unit_cube(2)), first))
    assert all(0 < len(block) <= 7 for block in blocks)
    assert [row for block in blocks for row in block.tolist()] == cases[first:].tolist()
