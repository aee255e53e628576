import pytest

from ska_elements.parsing.templates import read_source
from ska_elements.parsing.text import FileError


@pytest.fixture
def render(tmp_path):
    def render(text, **values):
        (tmp_path / "a.j2").write_text(text)
        return read_source(tmp_path / "a.j2", values)

    return render


def test_each_line_of_the_text_leads_back_to_the_template(render):
    source = render(
        "{# a comment\n"
        "of two lines #}{% macro entry(n) -%}\n"
        "three {{ n }}\n"
        "four\n"
        "{%- endmacro -%}\n"
        "{% for n in range(count | int) %}\n"
        "  {{ entry(n) }}\n"
        "  {% if n %}eight{% endif %}\n"
        "{% endfor -%}\n"
        "\n"
        "{{ entry(0) | upper }}\n"
        "{% raw %}{{\n"
        "thirteen{% endraw %} {{ range }}\n",
        count="2",
    )
    lines = enumerate(source.text.split("\n"), 1)
    found = [(source.line(number), text.split()[0]) for number, text in lines if text.strip()]
    assert found == [
        *[(3, "three"), (4, "four")] * 2,
        *[(8, "eight"), (11, "THREE"), (11, "FOUR"), (12, "{{"), (13, "thirteen")],
    ]
    assert source.names == {"count"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("{{ site }}", "'site' is undefined; give it with --set site=VALUE"),
        ("{{ [dihs] }}", "did you mean dish"),
        ("{% if site %}{% endif %}", "undefined"),
        ("{{ site | int }}", "undefined"),
        ("{{ dish | int }}", '"7a" is not a whole number'),
        ("{{ dish | colour }}", "colour"),
        ("{% endfor %}", "endfor"),
        ("{{ fail('no such dish') }}", "no such dish"),
        ("{{ '%c' % 55296 }}", "not text"),
        ("{{ 1 // 0 }}", "by zero"),
        ("{{ dish.__class__ }}", "unsafe"),
        ("{% include 'a.j2' %}", "cannot read another file"),
        ("{% macro m() %}{{ m() }}{% endmacro %}{{ m() }}", "calls itself"),
        ("{{ dish * 10**10 }}", "over the limit of 512 MiB"),
        ("{% for a in range(9999) %}{{ dish * 999 }}{% endfor %}", "8,388,608 characters"),
        (
            "{% for a in range(99999) %}{% for b in range(99999) %}{% endfor %}{% endfor %}",
            "over the limit of 2 s",
        ),
    ],
)
def test_a_mistake_or_a_runaway_names_its_line(render, text, cause):
    with pytest.raises(FileError, match=f"a.j2:3: .*{cause}"):
        render(f"one\n{{{{ dish }}}}\n{text}\nfour\n", dish="7a")


def test_a_value_and_a_plain_file_are_never_rendered(render, tmp_path):
    assert render("{{ a }}", a="{{ 1 + 1 }} <Ω>").text == "{{ 1 + 1 }} <Ω>"
    (tmp_path / "a.yaml").write_text("{{ a }}")
    assert read_source(tmp_path / "a.yaml", {"a": "b"}).text == "{{ a }}"
