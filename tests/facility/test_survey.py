from ska_elements.facility.survey import Report, as_tree


def test_every_device_is_in_the_tree_once_even_if_masters_share_it_or_form_a_loop():
    children = {"alone": "", "top": "mid shared", "mid": "shared", "shared": "", "x": "y", "y": "x"}
    reports = [Report(name, children=tuple(listed.split())) for name, listed in children.items()]
    tree = ["." * depth + report.name for depth, report in as_tree(reports)]
    assert tree == ["top", ".mid", "..shared", "alone", "x", ".y"]
