import pytest

from streams.engine.log import BriefCut, Cut, Envelope, Watermarks
from streams.errors import NewerFormat
from streams.ingest.routing import decode_entry, encode_entry

ENTRIES = [
    Envelope("events", 0, 0, 0),
    Envelope("events", 1, 5, 5, is_home=False, held_up_by="the schema registry"),
    Cut(1, 2, 3, 4, {"events": Watermarks("id", [0], [9], fingerprint=2**64 - 1)}, grace_us=5, confirmed=True),
    BriefCut(1, 2, 3, 4, [[9]]),
]


@pytest.mark.parametrize("entry", ENTRIES)
def test_an_entry_survives_its_bytes_and_is_refused_under_a_later_version(entry):
    assert decode_entry(encode_entry(entry)) == entry
    with pytest.raises(NewerFormat, match="format version 4"):
        decode_entry(b"\4" + encode_entry(entry)[1:])


@pytest.mark.parametrize("stray", [None, b"", b"hello", b"\nhello", b"\t{}", b"\x08\x96\x01", b"\2\x91\0", b"\1"])
def test_what_a_stranger_wrote_is_no_entry_and_no_error(stray):
    assert decode_entry(stray) is None
