import json

from aifu_server.model.text import escape_controls

UNSAFE = "\0\r\x1b\x7f\x85\x9b\u2028\u202e\u2066\udcff"


def test_what_could_steer_a_terminal_is_escaped():
    assert escape_controls(UNSAFE) == ascii(UNSAFE)[1:-1]


def test_ordinary_text_is_left_as_it_is():
    text = "Où\xa0?\t\U0001f469\u200d\U0001f4bb C:\\new\n"
    assert escape_controls(text) == text


def test_escaped_json_has_the_same_value():
    escaped = escape_controls(json.dumps(UNSAFE, ensure_ascii=False), json.dumps)
    assert escaped.isascii() and escaped.isprintable() and json.loads(escaped) == UNSAFE
