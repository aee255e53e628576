import codecs

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ska_elements.parsing.text import (
    FileError,
    legible,
    printable,
    read_text,
    suggestion,
    unescaped,
    with_literal_escapes,
)
from ska_elements.runtime.text import escaped

TEXT = "unit: °C\nnext: 1\n"


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_way_of_saving_reads_the_same(tmp_path, encoding, ending):
    for text in (TEXT, "message: ÅÄÖ åäö\n", "# coding: latin-1\nunit: µs ±5 €\n", ""):
        (tmp_path / "f").write_bytes(text.replace("\n", ending).encode(encoding))
        assert read_text(tmp_path / "f") == text


@given(st.text(st.characters(codec="utf-8", exclude_characters="\0\r\x1a\ufeff")))
def test_utf8_is_never_taken_for_anything_else(tmp_path_factory, text):
    (path := tmp_path_factory.getbasetemp() / "utf8").write_text(text, "utf-8")
    assert read_text(path) == text


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"a\n" * 51, "f: is larger than the limit of 100 bytes"),
        (b"first\nb\0", "f:2: holds a NUL byte"),
        (codecs.BOM_UTF8 + b"a\nb\n\xe9", "f: is not readable text"),
    ],
)
def test_what_is_not_text_is_refused_with_its_place(tmp_path, data, message):
    (tmp_path / "f").write_bytes(data)
    with pytest.raises(FileError, match=message):
        read_text(tmp_path / "f", limit=100)


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(FileError, match="gone: cannot be read: No such file"):
        read_text(tmp_path / "gone")
    with pytest.raises(FileError, match="Is a directory"):
        read_text(tmp_path)


def test_control_characters_are_spelled_out():
    assert printable("5 Ω\x1b[2J\n\x9b\u202e") == r"5 Ω\x1b[2J\n\x9b\u202e"


def test_only_a_close_choice_is_suggested():
    assert suggestion("HSOT", ["Port", "Host"]) == "; did you mean Host?"
    assert suggestion("banana", ["Port", "Host"]) == ""


def test_spaces_and_joiners_of_other_languages_are_shown_as_typed():
    typed = "50\u202fΩ\xa0! 山田\u3000太郎 \u0645\u06cc\u200c\u0631\u0648\u0645"
    assert legible(f"{typed}\x1b\u202e\n") == typed + r"\x1b\u202e\n"


@given(st.lists(st.sampled_from(["\\", "u0141", "u005c", "ud800", "U0001f52d", "Ł", "🔭", "é"])))
def test_a_message_comes_back_through_tango_as_it_was(pieces):
    message = "".join(pieces)
    assert unescaped(escaped(with_literal_escapes(message))) == message
