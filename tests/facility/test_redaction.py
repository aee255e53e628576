import pytest

from ska_elements.archive.location import parse_url
from ska_elements.facility.passwords import without_password
from ska_elements.facility.redaction import has_password, redacted


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://me:s3cret@db/hdbpp",
        "postgresql://me@db/hdbpp?password=s3cret",
        "postgres://db:5432/hdbpp?user=me&password=s3cret@&sslmode=require",
    ],
)
def test_each_of_libpqs_ways_to_give_a_password_in_a_url_is_hidden(url):
    assert has_password(url)
    assert "s3cret" not in redacted(url) + without_password(url)
    assert not has_password(without_password(url))


def test_the_advice_on_a_bad_url_is_not_taken_for_a_password():
    with pytest.raises(ValueError, match="USER@HOST") as caught:
        parse_url("host=db user=me")
    assert redacted(str(caught.value)) == str(caught.value)
