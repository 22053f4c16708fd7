"""Misbehaving subjects and lost workers: each case gets its own verdict."""

from support import cli, results, status, stored, toy


def test_each_misbehaving_case_gets_its_verdict_and_harms_no_other(tmp_path):
    troubles = {3: "raise", 5: "exit", 8: "nan", 13: "sleep", 21: "lock up", 34: "crash"}
    rows = [f"{i / 50},0.9,{troubles.get(i, 'well')}" for i in range(40)]
    (tmp_path / "cases.csv").write_text("\n".join(["a,b,how", *rows]))
    words = [
        *toy("Troubled"),
        "--from-file",
        "cases.csv",
        "--set",
        "case_timeout=1",
        "--out",
        "run",
    ]
    assert (
        "--check cannot pass: 6 of 40"
        in cli("launch", *words, "--check", cwd=tmp_path, code=3).stderr
    )
    table = results(tmp_path / "run").to_pylist()
    assert {
        it["case_id"]: (it["verdict"], it["reason"]) for it in table if it["verdict"] != "pass"
    } == {
        3: ("error", "ValueError: no such state"),
        5: ("error", "SystemExit: 1"),
        8: ("error", "the simulation went unstable (a reward is not finite)"),
        13: ("timeout", "no result within 1 s"),
        21: ("timeout", "no result within 1 s"),
        34: ("error", "killed its worker"),
    }
    assert len(table) == 40


def test_a_subject_that_always_errs_ends_early_with_its_first_traceback(tmp_path):
    said = cli("launch", *toy("Broken"), "--cases", 1_000_000, "--out", tmp_path, code=3).stderr
    assert 'raise KeyError("a typo")' in said and "case 0: Traceback" in said
    assert (status(tmp_path)["state"], stored(tmp_path)) == ("aborted", 20)
