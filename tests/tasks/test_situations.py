"""Data that breaks other reconcilers, through the whole pipeline."""

import numpy as np
import pandas as pd
import pytest

from flowrec import InputError
from flowrec.tasks.ingest.check import check
from tests.projects import DAYS, Project, flat, history, long

SMALL = {"max_steps": 5, "windows_batch_size": 16}


@pytest.mark.parametrize(
    "options", [{"weights": "variance"}, {"weights": "shrink"}, {"method": "mint", "estimator": "shrink"}]
)
def test_zero_constant_and_parent_like_series(options, project):
    project.write("history.csv", history().assign(direct=0, side=3))
    project.set(models=["SES"], reconcilers={"flowrec": options}).run()
    found, base = project.first_step(), project.first_step(pair=("SES", "base"))
    assert found["path:direct"] == pytest.approx(0, abs=1e-3) and found["path:side"] == pytest.approx(3, abs=1e-3)
    assert found["node:E"] == found["edge:E->F"] == found["path:lone"] == pytest.approx(base["path:lone"], rel=0.01)


@pytest.mark.parametrize(
    ("rules", "late", "gaps", "ended"),
    [
        ({}, 10, 2 * 38 / 42, 3 * 20 / 42),
        ({"absent": "zero"}, 10 * 12 / 42, 2 * 38 / 42, 3 * 20 / 42),
        ({"absent": "missing"}, 10, 2, 3 * 20 / 42),
        ({"absent": "missing", "ended_after": 100}, 10, 2, 3),
    ],
)
def test_absent_rows(rules, late, gaps, ended, project):
    wide = flat().astype(float)
    wide.iloc[:30, 0] = wide.iloc[10:14, 1] = wide.iloc[20:, 3] = np.nan
    project.write("history.csv", long(wide).dropna())
    notes = project.set(history={"file": "history.csv", **rules}, models=["HistoricAverage"], reconcilers=["bu"]).run()[
        "notes"
    ]
    assert [project.first_step()[f"path:{name}"] for name in ("direct", "round", "side")] == pytest.approx(
        [late, gaps, ended]
    )
    assert any(note.startswith("56 absent rows") for note in notes)


@pytest.mark.parametrize(("empty", "expected"), [("missing", 10), ("zero", 0)])
def test_empty_cells(empty, expected, project):
    project.write("history.csv", flat(direct=[10] * 41 + [None]))
    notes = project.set(history={"file": "history.csv", "empty": empty}, models=["Naive"]).run()["notes"]
    assert project.first_step()["path:direct"] == expected and f"1 empty cells read as {empty}" in notes[0]


@pytest.mark.parametrize("models", [{"AutoETS": {}}, {"DLinear": SMALL}])
def test_five_points_among_long_series(models, project):
    project.write("history.csv", history().assign(lone=[None] * 37 + [4, 6, 5, 7, 8]))
    notes = project.set(models=models).run()["notes"]
    assert project.forecast().loc["path:lone"].tolist() == pytest.approx([8, 8, 8])
    assert any("4 series fell back to Naive (" in note and "node:E" in note for note in notes)


def test_duplicates_are_summed_for_transactions_and_otherwise_must_be_equal(steady, tmp_path):
    rows = pd.DataFrame({"ds": DAYS.repeat(2), "from": "A", "to": "B", "y": 2})
    (sales := Project(tmp_path / "sales", rows, network={"columns": ["from", "to"]})).run()
    assert sales.first_step()["path:A>B"] == 4
    steady.write("history.csv", pd.concat([long(flat())] * 2)).run()
    assert steady.first_step()["path:direct"] == 10
    with pytest.raises(InputError, match="row 212: 'direct' at 2024-01-01 is 11 here but 10 in row 2"):
        steady.write("history.csv", pd.concat([long(flat()), long(flat(direct=11))])).run()


def test_history_and_structure_that_lack_each_others_series(project):
    project.write("history.csv", flat(ghost=1).drop(columns="lone"))
    with pytest.raises(InputError, match="no series 'ghost'.*history.unknown"):
        project.run()
    notes = project.set(history={"file": "history.csv", "unknown": "ignore"}).run()["notes"]
    assert project.first_step()["path:lone"] == 0 and any(
        "no history" in note and "path:lone" in note for note in notes
    )


@pytest.mark.parametrize(("lower", "expected"), [(None, -7), ("auto", -7), (0, 0)])
def test_negative_values_stand_unless_a_bound_forbids_them(lower, expected, project):
    project.write("history.csv", flat(lone=-7)).set(reconcilers={"flowrec": {"lower": lower}}).run()
    assert project.first_step()["path:lone"] == expected


def test_measured_aggregates_are_used_and_their_disagreement_reported(project):
    notes = project.write("history.csv", flat(**{"edge:E->F": 11})).run()["notes"]
    assert project.first_step()["path:lone"] == (7 + 7 + 7 + 11) / 4
    assert "1 disagree with their parts, most 'edge:E->F' by 4" in notes[0]


def test_a_path_that_first_appears_or_stops_needs_no_event(tmp_path):
    rows = pd.DataFrame({"ds": DAYS, "from": "A", "to": ["B"] * 30 + ["C"] * 12, "y": 5})
    project = Project(tmp_path, rows, network={"columns": ["from", "to"]}, backtest={"windows": 5}, levels=[80])
    project.run("2024-01-25")
    assert "node:C" not in project.first_step()
    project.run()
    assert project.first_step().items() >= {"path:A>B": 0, "path:A>C": 5}.items()


def test_check_lists_every_problem_and_bad_input_leaves_the_store_alone(steady):
    steady.run()
    before = steady.files()
    steady.write("history.csv", flat(direct=np.inf)).write("paths.csv", "path_id,nodes\np,A>B>A>B\n")
    steady.set(models=["AutoEST"], reconcilers={"flowrec": {"bounds": "none.csv"}})
    problems = "\n".join(check(steady.config)[1])
    for cause in ("paths.csv, row 2", "history.csv, row 2", "did you mean 'AutoETS'", "none.csv"):
        assert cause in problems
    with pytest.raises(InputError):
        steady.run()
    assert steady.files() == before


@pytest.mark.parametrize(("day", "as_of"), [("", "2024-02-11"), ("2024-02-10", "2024-02-08")])
def test_check_finds_bounds_that_conflict_across_series_as_a_run_would(day, as_of, steady):
    bounds = "unique_id,ds,lower,upper\nedge:A->B,{0},,20\ndirect,{0},12,\non,{0},{1},\n"
    steady.set(reconcilers={"flowrec": {"bounds": "caps.csv"}}, backtest={"windows": 1})
    assert not check(steady.write("caps.csv", bounds.format(day, 8)).config)[1]
    (problem,) = check(steady.write("caps.csv", bounds.format(day, 9)).config)[1]
    assert all(part in problem for part in (f"as of {as_of}", "edge:A->B", "path:direct", "path:on"))
    if day:  # only a backtest window
        assert f"as of {as_of}" in steady.run()["failures"][0]
    else:
        with pytest.raises(InputError, match=f"as of {as_of}"):
            steady.run()


def test_stale_history_is_reported_and_can_fail_the_run(project):
    assert "stale" in project.set(stale={"after": 2}).run()["warnings"][0]
    with pytest.raises(InputError, match="stale.fail"):
        project.set(stale={"fail": True}).run()


def test_a_neural_model_is_tuned_within_its_budget_and_repeats_itself(tmp_path, monkeypatch):
    import optuna

    studies, create = [], optuna.create_study
    monkeypatch.setattr(optuna, "create_study", lambda **options: studies.append(create(**options)) or studies[-1])
    models = {"AutoDLinear": {"trials": 2, "search": {"input_size": [7, 14]}, **SMALL}}
    one, other = Project(tmp_path / "one", history()[:-3], models=models), Project(tmp_path / "other", models=models)
    assert not one.run()["notes"] + other.run("2024-02-08")["notes"]
    assert [len(study.trials) for study in studies] == [2, 2]
    pd.testing.assert_frame_equal(one.export(), other.export(), check_exact=True)


@pytest.mark.parametrize("model", ["NBEATS", "TimeXer"])
def test_a_neural_models_defaults_suit_a_single_step(model, project):
    manifest = project.set(models={model: {"max_steps": 1, "windows_batch_size": 4}}, horizon=1).run()
    assert manifest["model"] == model and not manifest["notes"] + manifest["failures"]


def test_ids_in_a_header_may_come_in_another_case(project):
    project.write("matrix.csv", "ID,A,B\ntotal,1,1\na,1,0\nb,0,1\n")
    project.write("wide.csv", "DS,A,B\n2024-02-09,1,2\n2024-02-10,1,2\n2024-02-11,3,4\n")
    project.set(network={"matrix": "matrix.csv"}, history={"file": "wide.csv"}, models=["Naive"]).run()
    assert project.first_step() == pytest.approx({"total": 7, "a": 3, "b": 4})


@pytest.mark.parametrize(
    ("freq", "season", "periods"), [("D", 7, 42), ("D", 1, 20), ("W", 52, 120), ("h", 24, 60), ("h", 24, 400)]
)
def test_the_default_set_suits_any_season_and_length(freq, season, periods, project):
    cycle = np.random.default_rng(0).integers(10, 30, season if periods < 400 else 168)
    times = pd.date_range("2023-01-01", periods=periods, freq=freq)
    values = np.resize(cycle, periods + 3)
    project.write("rows.csv", pd.DataFrame({"ds": times, "a": "x", "b": "z", "y": values[:-3]}).to_csv(index=False))
    project.set(network={"columns": ["a", "b"]}, history={"file": "rows.csv"}, freq=freq, season=season)
    manifest = project.set(models=None, reconcilers=None, combinations=None, backtest=None).run()
    assert not manifest["failures"] and {"flowrec", "mint", "bu"} < set(manifest["config"]["reconcilers"])
    assert project.export().query("level == 'path'").forecast.tolist() == pytest.approx(values[-3:], abs=0.1)
