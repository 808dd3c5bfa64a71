import codecs
from pathlib import Path

import pytest

from gmctf_node.settings import Settings, SettingsError, load_settings

TEXT = '# Herzbildgebung, München\ndata_dir = "Bücher"\n[dicom]\nport = 104\n'


@pytest.fixture
def load(tmp_path):
    def load(content="", *flags, **environment):
        file = tmp_path / "node.toml"
        file.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_settings(file, flags, environment)

    return load


def test_with_no_source_every_setting_has_its_default():
    assert load_settings(environment={}) == Settings()


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_a_file_saved_on_windows_means_the_same(load, tmp_path, encoding, newline):
    settings = load(TEXT.replace("\n", newline).encode(encoding))
    assert (settings.data_dir, settings.dicom.port) == (tmp_path / "Bücher", 104)


def test_files_joined_on_windows_work(load):
    mark = codecs.BOM_UTF8
    assert load(mark + b"[dicom]\r\n" + mark + b"port = 104\r\n\x1a").dicom.port == 104


def test_flags_win_over_the_environment_and_that_over_the_file(load):
    text = '[dicom]\nport = 1\nae_title = "FILE"\nidle_seconds = 1'
    dicom = load(text, "dicom.port=3", GMCTF_DICOM__PORT="2", GMCTF_DICOM__AE_TITLE="2024").dicom
    assert (dicom.port, dicom.ae_title, dicom.idle_seconds) == (3, "2024", 1)


def test_the_environment_may_name_the_file_and_hold_others_variables(load, tmp_path):
    load(TEXT)
    others = {"GMCTF_PORT": "tcp://10.0.0.1:104", "GMCTF_DICOM_PORT": "tcp://10.0.0.1:104"}
    environment = {"GMCTF_CONFIG": str(tmp_path / "node.toml")} | others
    assert load_settings(environment=environment).dicom.port == 104


def test_a_typed_value_is_read_as_its_setting_needs(load):
    settings = load(
        '[jobs]\nhours = "01:00-02:00"',
        "jobs.hours=",
        "data_dir=here",
        "dicom.host=[::1]",
        "http.enabled=false",
        "http.users.jo.doe=[x=1]",
        "http.users.key={pass}",
        GMCTF_PEERS='[{ae_title = "CT", host = "ct.example.org"}]',
    )
    assert (settings.jobs.hours, settings.data_dir) == (None, Path("here").absolute())
    assert (settings.dicom.host, settings.http.enabled) == ("::1", False)
    passwords = {
        name: each.password.get_secret_value() for name, each in settings.http.users.items()
    }
    assert passwords == {"jo.doe": "[x=1]", "key": "{pass}"}
    assert settings.peers[0].ae_title == "CT"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[dicom]\nAE-Title = 'A'", "unknown setting 'dicom.AE-Title'; did you mean 'ae_title'?"),
        ("[DICOM]", "unknown setting 'DICOM'; did you mean 'dicom'?"),
        ("[dicom]\ndata_dir = 'x'", "it belongs at the top"),
        ("workers = 1", "did you mean 'recompress.workers'?"),
        ("[[peers]]\nae_title = 'A'\nhots = 'a'", "'peers[1].hots'; did you mean 'host'?"),
        ("[[peers]]\nae_title = 'A'", "peers[1].host is missing"),
        ("[peers]\nae_title = 'A'", "expected [[peers]] above each entry"),
        ("[[peers]]\nae_title = 'A'\nhost = 'a'\nrights = 'find'", "expected a [list]"),
        ("[[peers]]\nae_title = 'A'\nhost = 'a'\nrights = ['all']", "rights[1] = 'all'"),
        ("[[peers]]\nae_title = 'A'\nhost = 'a'\nport = true", "peers[1].port: expected a number"),
        ("[[forward]]\nto = 'A'", "A is not a listed peer"),
        ("dicom.port = 70000", "dicom.port = 70000: expected less than or equal to 65535"),
        ("dicom.ae_title = 'SEVENTEEN_LETTERS'", "1 to 16 ASCII"),
        ("dicom.ae_title = 5", 'expected text in "quotes"'),
        ("dicom.host = 'pacs:104'", "without a port"),
        ("dicom.host = '10.0.0.256'", "expected an IP address"),
        ("dicom.quick_ae_title = 'GMCTF'", "quick_ae_title must differ"),
        ("quick.reduction = 3", 'expected "none", 2 or 4'),
        ("quick.tolerance = -1", "greater than or equal to 0"),
        ("http.allowed_origins = ['*']", "without path or *"),
        ("http.allowed_origins = ['https://a.example/ohif']", "without path or *"),
        ("http.users.a = ''", "is empty"),
        ("http.users.a = {rights = ['find']}", "either password or password_hash"),
        ("http.users.a = {password_hash = 'secret'}", "not a whole hash"),
        ("peers = [{ae_title = 'A', host = '10.1.2.3/24'}]", 'did you mean "10.1.2.0/24"?'),
        ("peers = [{ae_title = 'A', host = '10.1.2.0/33'}]", "expected a subnet"),
        ("peers = [{ae_title = 'A', host = '10.1.2.0/24', port = 1}]", "cannot be called"),
        ("dicom = 5", "expected a table"),
        ("http.host = '0.0.0.0'", "needs credentials"),
        ("jobs.hours = '10pm-6am'", '"22:00-06:00"'),
        ("jobs.hours = '06:00-06:00'", "the span is empty"),
        ("jobs.scrub_days = nan", "finite"),
        ("data_dir = ''", "the path is empty"),
        ("data_dir = '~no-such-user/x'", "no home directory"),
        ("data_dir = 'D:\\images'", "a Windows path"),
        ('data_dir = "a\\tb"', "control character"),
        ('data_dir = "a\\images"', "needs 'single quotes'"),
        ("\ndicom.ae_title = HEART", 'line 2, column 18); text needs "quotes"'),
        ("dicom.ae_title = \u201cHEART\u201d", "retype the left double quotation mark"),
        ("dicom.port\u00a0= 1", "retype the no-break space"),
        ("```toml\n[dicom]\n```", "remove the ``` lines"),
        ("[dicom]\n[dicom]", "twice"),
        ("a = " + "[" * 5000, "too deep"),
        ("\n# München".encode("cp1252"), "line 2 is not UTF-8"),
    ],
    ids=lambda value: ascii(value)[:40],
)
def test_a_fault_in_the_file_gets_one_line_with_its_cause(load, tmp_path, content, message):
    with pytest.raises(SettingsError) as raised:
        load(content)
    assert message in str(raised.value)
    assert str(raised.value).startswith(str(tmp_path / "node.toml"))
    assert "\n" not in str(raised.value)


@pytest.mark.parametrize(
    ("flags", "environment", "start"),
    [
        (["dicom.port=x"], {}, "--set: dicom.port = 'x'"),
        (["dicom.port"], {}, "--set expects KEY=VALUE"),
        (["data_dir="], {}, "--set: data_dir = '': the path is empty"),
        (["peers.host=a"], {}, "--set: peers is not a table"),
        (["http.host_names=a,b"], {}, "--set: http.host_names: expected a TOML"),
        ([], {"GMCTF_DICOM__PORT": "-1"}, "GMCTF_DICOM__PORT: dicom.port"),
        ([], {"GMCTF_DICON__PORT": "1"}, "GMCTF_DICON__PORT: unknown setting 'dicon'"),
        ([], {"GMCTF_DICOM_PORT": "1"}, "unknown variable GMCTF_DICOM_PORT; did you mean GMCTF_"),
        ([], {"GMCTF_DATADIR": "x"}, "unknown variable GMCTF_DATADIR"),
    ],
)
def test_a_fault_elsewhere_is_not_blamed_on_the_file(load, flags, environment, start):
    with pytest.raises(SettingsError) as raised:
        load(TEXT, *flags, **environment)
    assert str(raised.value).startswith(start)


@pytest.mark.parametrize(
    "content",
    [
        "http.users.a = 123456",
        "http.users.a = 123456x",
        "http.password = '123456'",
        "storage.database_url = 123456",
        "[http]\nport = -1\nusers = {a = '123456'}",
    ],
)
def test_no_message_shows_a_password(load, content):
    with pytest.raises(SettingsError) as raised:
        load(content)
    assert "123456" not in str(raised.value)


def test_values_are_taken_as_people_write_them(load):
    settings = load(
        "quick.reduction = 'none'\n"
        "http.allowed_origins = ['HTTPS://Viewer.example:443/', 'http://[::1]:3000']\n"
        "peers = [{ae_title = 'A', host = '10.1.2.0/255.255.255.0'}]"
    )
    assert settings.quick.reduction == 1
    assert settings.http.allowed_origins == ("https://viewer.example", "http://[::1]:3000")
    assert settings.peers[0].host == "10.1.2.0/24"
    assert load("", "quick.reduction=4").quick.reduction == 4


def test_a_title_chosen_before_there_were_quick_looks_still_loads(load):
    assert load("dicom.preview_ae_title = 'GMCTF_QUICK'").dicom.preview_ae_title == "GMCTF_QUICK"


def test_a_file_that_is_not_there_is_named(tmp_path):
    with pytest.raises(SettingsError, match=r"cannot read .*none\.toml: No such file"):
        load_settings(tmp_path / "none.toml")
