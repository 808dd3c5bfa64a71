import pytest

from tests.support.archives import find
from tests.support.instances import cine_mr
from tests.support.web_node import as_file, upload

SITE = "https://viewer.test"
PATHS = (
    "/",
    "/metrics",
    "/page/status",
    "/page/studies",
    "/page/static/page.js",
    "/dicom-web/studies",
    "/dicom-web-preview/studies",
    "/dicom-web-quick/studies",
)


def test_only_known_host_names_are_served(make_node):
    node = make_node(http={"host_names": ["PACS.hospital.test"]})

    def status(host):
        return node.http.get("/page/status", headers={"Host": host}).status_code

    for host in ("localhost:1", "127.0.0.1", "[::1]:8112", "pacs.hospital.test.:443"):
        assert status(host) == 200, host
    for host in ("other.test", "localhost.other.test", "127.0.0.1.other.test", "a@localhost", ""):
        assert status(host) == 421, host


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "http://other.test"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site", "Sec-Fetch-Dest": "iframe"},
    ],
)
def test_other_sites_can_neither_read_nor_post(node, headers):
    assert {node.http.get(path, headers=headers).status_code for path in PATHS} == {403}
    assert node.post(upload(as_file(cine_mr(1, 1)[0])), **headers).status_code == 403
    assert not find(node.archive)


def test_another_site_may_link_to_the_page_and_to_nothing_else(node):
    link = {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}
    assert [path for path in PATHS if node.http.get(path, headers=link).is_success] == ["/"]


def test_every_response_is_protected_and_none_allows_another_origin(node):
    preflight = {"Origin": node.url, "Access-Control-Request-Method": "POST"}
    responses = [
        *(node.http.get(path, headers={"Origin": node.url}) for path in (*PATHS, "/missing")),
        node.http.options("/dicom-web/studies", headers=preflight),
        node.get("/dicom-web/studies", StudyDate="<b>"),
        node.http.get("/", headers={"Host": "other.test"}),
    ]
    assert all(response.is_success for response in responses[: len(PATHS)])
    for headers in (response.headers for response in responses):
        assert "frame-ancestors 'none'" in headers["content-security-policy"]
        assert headers["cross-origin-resource-policy"] == "same-origin"
        assert headers["x-content-type-options"] == "nosniff"
        assert headers["cache-control"] == "no-store"
        assert not any(name.startswith("access-control") for name in headers)


def test_only_the_page_may_run_scripts(node):
    page, data = (node.get(path).headers for path in ("/", "/dicom-web/studies"))
    assert "script-src 'self'" in page["content-security-policy"]
    assert "default-src 'none'" in data["content-security-policy"]
    assert "'self'" not in data["content-security-policy"]


def test_a_refused_site_or_name_is_logged_with_both(node, caplog):
    node.http.get("/", headers={"Host": "other.test", "Origin": "http://site.test"})
    assert "Origin 'http://site.test' and Host 'other.test' refused: this host name" in caplog.text
    node.http.get("/", headers={"Host": "localhost:1", "Origin": "http://site.test"})
    assert "Origin 'http://site.test' and Host 'localhost:1' refused: requests from" in caplog.text


def test_a_proxy_that_drops_the_port_is_named_and_can_be_allowed(make_node, caplog):
    body = upload(as_file(cine_mr(1, 1)[0]))
    proxied = {"Host": "localhost", "Origin": "http://localhost:3000"}
    response = make_node().post(body, **proxied)
    assert (response.status_code, "Host $http_host" in response.text) == (403, True)
    assert "Host 'localhost' refused: Origin has a port and Host has none" in caplog.text
    allowing = make_node(http={"allowed_origins": ["http://localhost:3000"]})
    assert allowing.post(body, **proxied).status_code == 200


def test_a_named_site_may_use_dicomweb_with_a_password_and_nothing_else(make_node):
    node = make_node(http={"allowed_origins": [SITE], "users": {"ada": "secret"}})
    site = {"Origin": SITE, "Sec-Fetch-Site": "cross-site"}
    asking = {
        "Access-Control-Request-Method": "POST",
        "Access-Control-Request-Headers": "authorization,content-type",
    }
    preflight = node.http.options("/dicom-web/studies", headers=site | asking)
    assert preflight.headers["access-control-allow-headers"] == "authorization,content-type"
    responses = [preflight, node.http.get("/dicom-web/studies", headers=site)]
    node.http.auth = "ada", "secret"
    responses.append(node.post(upload(as_file(cine_mr(1, 1)[0])), **site))
    for path in ("/dicom-web/studies", "/dicom-web-quick/studies", "/dicom-web/studies/1"):
        responses.append(node.http.get(path, headers=site))
    assert [each.status_code for each in responses] == [200, 401, 200, 200, 204, 404]
    for headers in (each.headers for each in responses):
        assert headers["access-control-allow-origin"] == SITE
        assert headers["access-control-allow-credentials"] == "true"
        assert "Origin" in headers["vary"]
    assert "Warning" in responses[3].headers["access-control-expose-headers"]

    refused = [node.http.get(path, headers=site) for path in PATHS if "dicom-web" not in path]
    for other in (f"{SITE}.other.test", f"{SITE}:444", SITE.replace("https", "http"), "null"):
        refused.append(node.http.get("/dicom-web/studies", headers={"Origin": other}))
        refused.append(node.http.options("/dicom-web/studies", headers={"Origin": other} | asking))
    assert {each.status_code for each in refused} == {403}
    assert not any("access-control-allow-origin" in each.headers for each in refused)
    assert node.http.get(PATHS[-1], headers=site | {"Host": "other.test"}).status_code == 421


def test_all_but_health_needs_a_password(make_node):
    node = make_node(http={"users": {"ada": "pä:ss"}})
    for path in PATHS:
        response = node.get(path)
        assert response.status_code == 401
        assert response.headers["www-authenticate"].startswith("Basic ")
        assert node.http.get(path, auth=("ada", "pä:ss")).is_success
    assert node.get("/health").status_code == 200
