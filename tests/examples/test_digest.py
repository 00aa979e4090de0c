import pytest

from aifu_server import Reject
from store._sentences import sentences
from store.digest import Ledger, keywords, redact, summarise, triage


@pytest.mark.parametrize(
    ("text", "clean", "hidden"),
    [
        ("Mail first.last+tag@mail.example.com.", "Mail [email].", 1),
        ("Call +1 (202) 555-0143 or 555-0199.", "Call [phone] or [phone].", 2),
        ("Call (202) 555-0143 or 01.99.00.12.34", "Call [phone] or [phone]", 2),
        ("Card 4111 1111 1111 1111, or 3782-822463-10005", "Card [card], or [card]", 2),
        ("Mistyped 4111 1111 1111 1112", "Mistyped [number]", 1),
        ("On 2026-03-14 10:30 or 14.03.2026, 2019-2024, 12 for 49.90", None, 0),
    ],
)
def test_private_details_are_hidden_and_dates_and_prices_stay(text, clean, hidden):
    assert redact(text) == (clean or text, hidden)


@pytest.mark.parametrize(("text", "cause"), [(" \n", "empty"), ("a" * 1_000_001, "at most")], ids=["blank", "huge"])
def test_a_text_that_cannot_be_digested_is_refused(text, cause):
    with pytest.raises(Reject, match=cause):
        redact(text)


def test_only_a_long_text_is_sent_to_be_summarised():
    assert triage("One. Two.") == ("One. Two.", None)
    assert triage("One. Two. Three.") == (None, "One. Two. Three.")


def test_the_summary_keeps_the_central_sentences_in_their_order():
    text = "The lamp broke. Nice day. Refund the broken lamp, the lamp was a gift. Bye."
    assert summarise(text) == "The lamp broke. Refund the broken lamp, the lamp was a gift."


def test_key_words_are_the_frequent_ones_and_never_a_mask():
    assert list(keywords("This [email] parcel, that [email] Lamp, this lamp.")) == ["lamp", "parcel"]


def test_the_ledger_adds_up():
    ledger = Ledger()
    ledger("one two", 1)
    assert ledger("three", 2) == {"texts": 2, "words": 3, "hidden": 3}


@pytest.mark.parametrize(
    "expected",
    [
        ["Dr. Smith comes at 5 p.m. tomorrow.", "It costs 3.50!"],
        ['He said "go."', "She went."],
        ["hello.", "how are you"],
        ["J. Doe won, e.g. Paris.", "So did I.", "Good."],
        [],
    ],
)
def test_sentences_end_at_punctuation_but_not_at_abbreviations(expected):
    assert sentences(" ".join(expected)) == expected


def test_a_wrapped_line_goes_on_and_an_item_of_a_list_does_not():
    assert sentences("Buy all of\r\nthese\r\n- milk\r\n- tea") == ["Buy all of these", "- milk", "- tea"]
