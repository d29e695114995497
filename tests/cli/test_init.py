import json

from tests.helpers import CONVERSIONS, IMPRESSIONS


def test_the_written_configuration_passes_check_and_is_never_overwritten(project):
    assert "exists already" in project.run("init", status=1).err
    project.config.unlink()
    project.run("init")
    assert json.loads(project.run("check", "--json").out)["c0"] == 1


def test_a_draft_for_two_logs_works_as_it_stands(project):
    project.config.unlink()
    project.impressions = project.write(
        "a.csv", "Clicks\n" + IMPRESSIONS.replace("publisher_id", "Channel").replace("user_id", "Customer ID")
    )
    rows = [line.split(",") for line in CONVERSIONS.splitlines()[1:]]
    orders = [{"time": row[1], "who": {"uid": row[2]}, "brand": row[3], "revenue": row[4]} for row in rows]
    project.conversions = project.write("b.jsonl", "\n".join(map(json.dumps, orders)))
    project.run("init", "--from", project.conversions, project.impressions)
    assert 'user_id = "who.uid"' in project.config.read_text()
    assert project.totals() == {(1,): 1, (2,): 1}


def test_a_draft_for_a_mixed_log_works_as_it_stands(project):
    project.config.unlink()
    log = project.write("log.csv", "cookie,time,what,site\na,2018-07-01 9:00,view,x\na,2018-07-02 9:00,purchase,x\n")
    assert "advertiser_id. It is set to a constant" in project.run("init", "--from", log).err
    assert project.totals("--events", log) == {(2,): 1}
