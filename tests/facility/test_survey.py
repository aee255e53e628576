from ska_elements.facility.survey import Report, as_tree


def test_every_device_is_in_the_tree_once_even_if_masters_share_it_or_form_a_loop():
    children = {"alone": "", "top": "mid shared", "mid": "shared", "shared": "", "x": "y", "y": "x"}
    reports = [Report(name, children=tuple(listed.split())) for name, listed in children.items()]
    tree = ["." * depth + report.name for depth, report in as_tree(reports)]
    assert tree == ["top", ".mid", "..shared", "alone", "x", ".y"]


def test_a_device_that_was_taken_offline_is_no_trouble_and_holds_up_no_start():
    assert Report("a", state="DISABLE", health="UNKNOWN", admin_mode="OFFLINE").is_well
    assert not Report("a", state="FAULT", health="FAILED", admin_mode="OFFLINE").is_well
    assert not Report("a", state="DISABLE", health="UNKNOWN", admin_mode="ONLINE").is_well
