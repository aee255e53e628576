import re

from hypothesis import given
from hypothesis import strategies as st

from ska_elements.model.identifiers import Names, identifier
from ska_elements.parsing.names import matcher

RESERVED = ["A", "a_"]
sources = st.lists(st.text("aA.-_3Ω", max_size=3), unique=True, max_size=8)


def test_names_stay_readable():
    given = ["rx.lna-temp", "cryo:target", "TRLY1:V+5[]", "3v3"]
    assert [*map(identifier, given)] == [
        "rx_lna_temp",
        "cryo_target",
        "TRLY1_Vplus5_stream",
        "x_3v3",
    ]


@given(sources)
def test_names_are_distinct_identifiers_whatever_the_order(given):
    names = Names(RESERVED).assign(given)
    assert names == Names(RESERVED).assign(reversed(given))
    assert len({name.lower() for name in [*names.values(), *RESERVED]}) == len(given) + 2
    assert all(re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) for name in names.values())


@given(st.lists(sources, max_size=5))
def test_a_name_never_moves_to_another_source(descriptions):
    names, owners = Names(RESERVED), {}
    for description in descriptions:
        for source, name in names.assign(description).items():
            assert owners.setdefault(name.lower(), source) == source


def test_patterns_know_only_stars_and_question_marks():
    matches = matcher(["rx.*-temp", "a?[]", "*a" * 50 + "b"])
    assert [*map(matches, ["RX.lna-temp", "ab[]", "rxXlna-temp", "a" * 500])] == [1, 1, 0, 0]
