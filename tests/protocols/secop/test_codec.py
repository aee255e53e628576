import pytest

from ska_elements.protocols.secop import codec


def test_a_report_that_would_fill_the_memory_with_lists_is_refused():
    data = '["Failed",{},' + "[{}]," * 1_000_000 + "0]"
    for read in (codec.load, codec.data_report):
        with pytest.raises(ValueError, match="limit of 2,000,000 opening brackets"):
            read(data)
    assert codec.error_report(data)[0].reason == "ProtocolError"
