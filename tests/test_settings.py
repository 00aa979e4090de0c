import pytest

from aifu_server.model.errors import Misconfigured
from aifu_server.settings import Section, Settings, load_settings, read_section

CLEAN = """
[server]
port = 9000
[auth]
schemes = ["basic"]
[modules.Word-Count]
runs = "process"
settings = { Model = "Größe" }
"""


@pytest.fixture
def load(tmp_path):
    def load(content="", flags=None, **environment):
        file = tmp_path / "aifu.toml"
        file.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_settings(file, flags, environment)

    return load


def test_no_file_means_the_defaults(tmp_path):
    assert load_settings(tmp_path / "aifu.toml", {}, {"AIFU_HOME": "a", "OTHER__KEY": "b"}) == Settings()


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace("server", "Server").replace("port", "PORT").replace("basic", "Basic").replace("proc", "PROC"),
    ],
    ids=["BOM", "UTF-16 and CRLF", "letter case"],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(load, saved):
    settings = load(saved)
    assert settings == load(CLEAN)
    assert (settings.server.port, settings.modules["Word-Count"].settings) == (9000, {"Model": "Größe"})


def test_variables_override_the_file_and_flags_override_both(load):
    assert load("[Server]\nPort = 1", {"server.port": None}, AIFU_SERVER__PORT="2").server.port == 2
    assert load("[Server]\nPort = 1", {"server.port": 0}, AIFU_SERVER__PORT="2").server.port == 0


@pytest.mark.parametrize("empty", ["", " "])
def test_an_empty_variable_counts_as_unset(load, empty):
    file = '[tls]\nclient_ca = "clients.pem"\n[server]\ncors = ["https://a.example"]'
    names = ["TLS__CLIENT_CA", "SERVER__HOST", "SERVER__PORT", "SERVER__CORS", "GATEWAYS__VESTA__PREFIX"]
    assert load(file, {"server.host": ""}, **{f"AIFU_{name}": empty for name in names}) == load(file)
    assert load(file, AIFU_SERVER__CORS="[]").server.cors == []


@pytest.mark.parametrize("empty", ["", " "])
def test_an_empty_variable_is_a_value_for_a_modules_own_setting(load, empty):
    file = '[modules.join]\nreplicas = 2\nsettings = { glue = "-" }'
    module = load(file, AIFU_MODULES__JOIN__SETTINGS__GLUE=empty, AIFU_MODULES__JOIN__REPLICAS=empty).modules["join"]
    assert (module.settings, module.replicas) == ({"glue": empty}, 2)


def test_a_variable_is_read_by_the_type_of_its_key(load):
    settings = load(
        CLEAN,
        AIFU_AUTH__ANONYMOUS="007",
        AIFU_AUTH__DIGEST_MD5="Yes",
        AIFU_AUTH__SCHEMES="Digest, bearer",
        AIFU_TLS__NAMES='["a", "b"]',
        AIFU_OUTBOUND__ALLOW="[::1]:80,a",
        AIFU_SERVER__CORS="",
        AIFU_LIMITS__IDLE_SECONDS="0.5",
        AIFU_MODULES__WORD_COUNT__REPLICAS="02",
        AIFU_MODULES__WORD_COUNT__SETTINGS__MODEL="small",
        AIFU_MODULES__WORD_COUNT__SETTINGS__BEAMS="4",
        AIFU_MODULES__WORD_COUNT__SETTINGS__ROOM="12#east",
    )
    auth, module = settings.auth, settings.modules["Word-Count"]
    assert (auth.anonymous, auth.digest_md5, auth.schemes) == ("007", True, ["digest", "bearer"])
    assert (settings.tls.names, settings.outbound.allow, settings.server.cors) == (["a", "b"], ["[::1]:80", "a"], [])
    assert (settings.limits.idle_seconds, module.runs, module.replicas) == (0.5, "process", 2)
    assert module.settings == {"Model": "small", "beams": 4, "room": "12#east"}


def test_every_wrong_key_is_named_and_no_value_is_shown(load):
    text = (
        'port = 1\n[sever]\n[limits]\nmesage_bytes = "secret"\njobs = true\n[auth]\nschemes = ["secret"]\n[auth.oidc]'
    )
    with pytest.raises(Misconfigured) as refused:
        load(text + "\n[log]\nlevel = 'info'\nLevel = 'info'", AIFU_STATE__SYNC="secret", AIFU_TSL__KEY="secret")
    for part in [
        "'port' is not a setting. It belongs in the section 'server'",
        "'sever' is not a setting. Did you mean 'server'",
        "'limits.mesage_bytes' is not a setting. Did you mean 'message_bytes'",
        "'limits.jobs' should be a whole number",
        "'auth.schemes', item 1, should be 'digest', 'basic' or 'bearer'",
        "'auth.oidc.issuer' is required",
        "'log.level' is there twice",
        "'state.sync' (from AIFU_STATE__SYNC)",
        "'tsl' (from AIFU_TSL__KEY)",
    ]:
        assert part in refused.value.detail
    assert "secret" not in refused.value.detail


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("host = \u201csecret\u201d", "curly quotes"),
        ("host = secret", "needs quotes"),
        ('host = "C:\\secret"', "single quotes"),
        ('host = "secret', "Unterminated"),
        ("host\xa0= 'secret'", "no-break space"),
        ("host = 'secret \udce9'", "UTF-8"),
    ],
)
def test_a_fault_in_the_toml_gets_its_line_and_cause(load, line, cause):
    with pytest.raises(Misconfigured, match=rf"aifu\.toml: Line 2 .*{cause}") as refused:
        load(f"[server]\n{line}".encode(errors="surrogateescape"))
    assert "secret" not in refused.value.detail


def test_a_section_that_is_checked_later_gets_the_same_treatment():
    class Gateway(Section):
        retries: int = 1

    assert read_section(Gateway, {"Retries": 2}, "gateways.one").retries == 2
    with pytest.raises(Misconfigured, match=r"'gateways\.one\.retrys' .* 'retries'"):
        read_section(Gateway, {"retrys": 2}, "gateways.one")
