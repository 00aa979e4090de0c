"""State that one version of a store has saved, loaded by the next."""

import dataclasses
import pickle
import sys
import textwrap
import types

import pytest

from aifu_server.engine.calls.saved_classes import Incompatible
from aifu_server.engine.calls.saved_fields import SavedFields

HEAD = """
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple
from pydantic import BaseModel, Field, PrivateAttr
"""
CHAT = """
@dataclass
class Chat:
    turns: list = field(default_factory=list)
"""


@pytest.fixture
def deploy(monkeypatch):
    """Replaces the store's files with these, and returns the first one's module and its `Chat`'s saved fields."""

    def deploy(**files):
        for name in [name for name in sys.modules if name.startswith("aifu_store")]:
            monkeypatch.delitem(sys.modules, name)
        monkeypatch.setitem(sys.modules, "aifu_store", types.ModuleType("aifu_store"))
        for name, source in files.items():
            module = types.ModuleType(f"aifu_store.{name}")
            monkeypatch.setitem(sys.modules, module.__name__, module)
            exec(HEAD + textwrap.dedent(source), vars(module))
        main = sys.modules["aifu_store.main"]
        return main, SavedFields(main.Chat, tuple(each.name for each in dataclasses.fields(main.Chat)))

    return deploy


def turn(header, *fields):
    return f"\n{header}\n    text: str\n" + "".join(f"    {each}\n" for each in fields)


MODEL, DATACLASS = "class Turn(BaseModel):", "@dataclass\nclass Turn:"
SLOTS, TUPLE = "@dataclass(frozen=True, slots=True)\nclass Turn:", "class Turn(NamedTuple):"
OPEN_SLOTS = "@dataclass(slots=True)\nclass Turn:"


def saved_turn(deploy, header):
    main, fields = deploy(main=turn(header) + CHAT)
    return fields.dump(main.Chat([{"deep": (main.Turn(text="a"),)}]))


@pytest.mark.parametrize(
    ("header", "new"),
    [
        (MODEL, "tags: list[str] = Field(default_factory=list)"),
        (DATACLASS, "tags: list[str] = field(default_factory=list)"),
        (SLOTS, "tags: list[str] = field(default_factory=list)"),
        (TUPLE, "tags: list[str] = []"),
    ],
)
def test_a_new_field_at_any_depth_gets_its_default(deploy, header, new):
    state = saved_turn(deploy, header)
    main, fields = deploy(main=turn(header, new, "role: str = 'user'") + CHAT)
    assert fields.load(state) == {"turns": [{"deep": (main.Turn(text="a", tags=[], role="user"),)}]}


def test_a_new_private_attribute_gets_its_default(deploy):
    state = saved_turn(deploy, MODEL)
    _, fields = deploy(main=turn(MODEL, "_seen: list = PrivateAttr(default_factory=list)", "_n: int = 3") + CHAT)
    (loaded,) = fields.load(state)["turns"][0]["deep"]
    assert (loaded._seen, loaded._n) == ([], 3)


def test_a_class_that_has_moved_is_found_if_its_name_is_unique(deploy):
    state = saved_turn(deploy, MODEL)
    _, fields = deploy(main=CHAT, records=turn(MODEL))
    assert type(fields.load(state)["turns"][0]["deep"][0]).__module__ == "aifu_store.records"
    _, fields = deploy(main=CHAT, records=turn(MODEL), others=turn(MODEL))
    with pytest.raises(Incompatible, match="several classes"):
        fields.load(state)


TYPED = CHAT.replace("turns: list", "turns: list[Turn]")


@pytest.mark.parametrize(
    ("before", "after", "why"),
    [
        (MODEL, CHAT, "the class 'Turn' is gone"),
        (MODEL, turn(MODEL, "role: str") + TYPED, "Turn.role has no default"),
        (MODEL, turn(MODEL).replace("str", "int") + TYPED, "Turn.text does not fit"),
        (MODEL, turn(MODEL) + CHAT.replace("turns: list", "turns: list[str]"), "Chat.turns does not fit"),
        (MODEL, turn(MODEL) + TYPED.replace("turns", "history"), "no longer has the saved field 'turns'"),
        (SLOTS, turn(SLOTS + "\n    role: str") + TYPED, "Turn.role has no default"),
        (DATACLASS, turn(DATACLASS, "n: int = field(init=False)", "def __post_init__(_): ...") + TYPED, "Turn.n has"),
        (OPEN_SLOTS, turn(OPEN_SLOTS).replace("text: str", "body: str = ''") + TYPED, "the saved field 'text'"),
        (MODEL, turn(MODEL) + CHAT.replace("Chat", "Talk").replace(": list", ": int") + "Chat = Talk", "Talk.turns"),
    ],
)
def test_state_that_does_not_fit_is_refused_with_the_cause(deploy, before, after, why):
    main, fields = deploy(main=turn(before) + TYPED)
    state = fields.dump(main.Chat([main.Turn(text="a")]))
    with pytest.raises(Incompatible, match=why):
        deploy(main=after)[1].load(state)


@pytest.mark.parametrize("before", [MODEL, DATACLASS, OPEN_SLOTS, SLOTS, TUPLE])
@pytest.mark.parametrize("after", [MODEL, DATACLASS, OPEN_SLOTS, SLOTS])
def test_values_stay_when_a_class_becomes_another_kind_of_record(deploy, before, after):
    main, fields = deploy(main=turn(before, "role: str = ''") + TYPED)
    state = fields.dump(main.Chat([main.Turn(text="a", role="user")]))
    main, fields = deploy(main=turn(after, "role: str = ''") + TYPED)
    assert fields.load(state) == {"turns": [main.Turn(text="a", role="user")]}


@pytest.mark.parametrize("header", ["class Turn(BaseModel, frozen=True):", SLOTS, TUPLE])
def test_a_key_that_is_migrated_and_gains_a_field_is_still_found(deploy, header):
    main, fields = deploy(main=turn(header) + TYPED)
    state = fields.dump(main.Chat({main.Turn(text="a"): 1}))
    migrate = "@staticmethod", "def __migrate__(saved): return {'body': saved['text'].upper()}"
    main, fields = deploy(main=turn(header, "n: int = 3", *migrate).replace("text: str", "body: str") + TYPED)
    assert fields.load(state)["turns"][main.Turn(body="A")] == 1


@pytest.mark.parametrize("header", [SLOTS, TUPLE])
def test_fields_that_are_saved_by_position_can_be_reordered_or_renamed(deploy, header):
    main, fields = deploy(main=turn(header, "role: str") + TYPED)
    state = fields.dump(main.Chat([main.Turn("a", "user")]))
    main, fields = deploy(main=turn(header + "\n    role: str") + TYPED)
    assert fields.load(state) == {"turns": [main.Turn("user", "a")]}
    main, fields = deploy(main=turn(header, "speaker: str") + TYPED)
    assert fields.load(state) == {"turns": [main.Turn("a", "user")]}


def test_a_models_extra_value_fills_a_new_field_of_its_name(deploy):
    header = "class Turn(BaseModel, extra='allow'):"
    main, fields = deploy(main=turn(header) + TYPED)
    state = fields.dump(main.Chat([main.Turn(text="a", role="user", mood="calm")]))
    main, fields = deploy(main=turn(header, "role: str = ''") + TYPED)
    assert fields.load(state) == {"turns": [main.Turn(text="a", role="user", mood="calm")]}


def test_a_class_that_sets_its_own_state_still_does(deploy):
    own = "def __getstate__(self): return [self.text * 2]", "def __setstate__(self, state): self.text = state[0][0]"
    main, fields = deploy(main=turn(DATACLASS, *own) + TYPED)
    state = fields.dump(main.Chat([main.Turn("a")]))
    main, fields = deploy(main=turn(DATACLASS, "tags: list = field(default_factory=list)", *own) + TYPED)
    assert fields.load(state) == {"turns": [main.Turn("a")]}


def test_an_enums_member_never_turns_into_another(deploy):
    def with_members(names):
        return deploy(main=f"Turn = Enum('Turn', {names!r})" + TYPED)

    main, fields = with_members("user bot tool")
    state = fields.dump(main.Chat([main.Turn.bot]))
    assert with_members("system user bot tool")[1].load(state)["turns"][0].name == "bot"
    assert with_members("user assistant tool")[1].load(state)["turns"][0].name == "assistant"
    with pytest.raises(Incompatible, match="bot is gone"):
        with_members("user tool")[1].load(state)


def test_a_change_behind_an_alias_is_checked(deploy):
    chat = CHAT.replace("turns: list", "turns: 'Turns'")
    main, fields = deploy(main="Turns = list[str]" + chat)
    state = fields.dump(main.Chat(["a"]))
    with pytest.raises(Incompatible, match="does not fit"):
        deploy(main="Turns = dict[str, int]" + chat)[1].load(state)


def test_a_value_is_checked_only_against_an_annotation_that_has_changed(deploy):
    loose = CHAT.replace("turns: list", "turns: list[str]")
    main, fields = deploy(main=loose + "    count: int = 0\n")
    state = fields.dump(main.Chat([{"not": "a str"}], 3))
    assert deploy(main=loose + "    count: float | None = None\n")[1].load(state)["count"] == 3
    assert deploy(main=loose)[1].load(pickle.dumps({"turns": [1]})) == {"turns": [1]}, "state without annotations"


def test_migrate_sees_old_state_and_not_its_own(deploy):
    main, fields = deploy(main="@dataclass\nclass Chat:\n    euros: int = 0")
    state = fields.dump(main.Chat(2))
    main, fields = deploy(
        main="""
        @dataclass
        class Chat:
            cents: int = 0
            @staticmethod
            def __migrate__(saved):
                return {"cents": saved["euros"] * 100}
        """
    )
    assert fields.load(state) == fields.load(fields.dump(main.Chat(200))) == {"cents": 200}
    with pytest.raises(Incompatible, match="__migrate__ raised KeyError"):
        fields.load(pickle.dumps({}))


def test_fields_that_share_an_object_still_share_it(deploy):
    main, fields = deploy(main=CHAT + "    current: list | None = None\n")
    current = ["a"]
    loaded = fields.load(fields.dump(main.Chat([current], current)))
    assert loaded["current"] is loaded["turns"][0]


def test_one_field_growing_leaves_the_bytes_of_the_next_alone(deploy):
    main, fields = deploy(main=CHAT + "    calls: list | None = None\n")
    calls = [{"tool": str(number)} for number in range(100)]
    assert fields.dump(main.Chat([["a"]], calls))[-1000:] == fields.dump(main.Chat([["a"], ["b"]], calls))[-1000:]
