"""What each right opens, on every route."""

import pytest
from pydicom import Dataset
from starlette.routing import Mount

from gmctf_node.web.app import build_app
from tests.support.archives import flip_bit
from tests.support.instances import cine_mr, report, static_stack
from tests.support.web_node import as_file, instance_path, study_path, uids, upload

RIGHTS = ("store", "find", "retrieve", "previews")
USERS = {
    **{right: {"password": "secret", "rights": [right]} for right in RIGHTS},
    "none": {"password": "secret", "rights": []},
    "all": "secret",
}
OPEN_TO_ALL = {"/", "/health", "/metrics", "/page/static/{name}", "/page/status"}


@pytest.fixture
def node(make_node):
    node = make_node(http={"users": USERS})
    node.http.auth = "all", "secret"
    return node


def get(node, user, path):
    return node.http.get(path, auth=(user, "secret"))


def admitted(node, path, method="GET", **options):
    statuses = {
        user: node.http.request(method, path, auth=(user, "secret"), **options).status_code
        for user in USERS
    }
    assert set(statuses.values()) <= {200, 403}, (path, statuses)
    return {user for user, status in statuses.items() if status == 200} - {"all"}


def test_every_dicomweb_route_needs_its_right(node):
    node.add(cine_mr(1, 4))
    node.pack()
    file = {"headers": {"Content-Type": "application/dicom"}}
    roots = [each for each in build_app(node.archive, {}).routes if isinstance(each, Mount)]
    assert len(roots) == 3
    for root in roots:
        held = uids(Dataset.from_json(node.get(f"{root.path}/instances?Modality=MR").json()[0]))
        values = dict(zip(("study", "series", "instance"), held, strict=True))
        file["content"] = as_file(report(StudyInstanceUID=held[0]))
        for route in root.routes:
            path = root.path + route.path_format.format(frames=1, attribute="7FE00010", **values)
            if "POST" in route.methods:
                assert admitted(node, path, "POST", **file) == {"store"}
                continue
            needed = {"find" if path.endswith(("studies", "series", "instances")) else "retrieve"}
            assert admitted(node, path) == needed | ({"previews"} if "web-" in path else set())


def test_every_route_of_the_page_needs_its_right(node):
    cine = cine_mr(1, 4)
    node.add(cine)
    node.pack()
    study = f"/page/studies/{cine[0].StudyInstanceUID}"
    loop = f"{study}/{node.get(study).json()['stacks'][0]['key']}/0"
    assert admitted(node, "/page/studies") == {"find", "previews"}
    assert admitted(node, study) == {"retrieve", "previews"}
    assert admitted(node, f"{study}/zip") == admitted(node, loop) == {"retrieve"}
    routes = {each.path for each in build_app(node.archive, {}).routes if "dicom-" not in each.path}
    assert len(routes - OPEN_TO_ALL) == 4


def test_the_previews_right_shows_nothing_that_has_no_preview(node):
    cine, other = cine_mr(1, 4), static_stack(2, PatientID="OTHER")
    node.add([*cine, *other, *static_stack(2, StudyInstanceUID=cine[0].StudyInstanceUID)])
    node.pack()
    (row,) = get(node, "previews", "/page/studies").json()["studies"]
    study = f"/page/studies/{row['uid']}"
    (stack,) = get(node, "previews", study).json()["stacks"]
    assert (stack["slices"], stack["patient"]) == ([2], row["patient"])
    assert row["patient"] in get(node, "find", "/page/studies").text
    loop = f"{study}/{stack['key']}/0?view="
    quick, preview, original = (
        get(node, "previews", loop + v) for v in ("quick", "preview", "original")
    )
    assert 2 * 512 < len(quick.content) < 2 * 2048 < len(preview.content)
    assert original.status_code == 403
    assert get(node, "previews", f"/page/studies/{other[0].StudyInstanceUID}").status_code == 404
    assert all(entry["previews"] for entry in node.audit() if entry["who"] == "previews")


def test_problems_name_studies_only_to_those_who_may_search(node):
    (image,) = cine_mr(1, 1)
    node.add([image])
    flip_bit(node.file_of(image))
    node.get(study_path(image))
    assert image.StudyInstanceUID in get(node, "find", "/page/status").text
    for user in ("none", "store", "previews"):
        problems = get(node, user, "/page/status").json()["problems"]
        assert problems == [{"kind": "damaged", "count": 1}]


def test_every_way_to_a_study_is_audited_under_the_users_name(make_node):
    (image,) = cine_mr(1, 1)
    tails = ("", "/metadata", "/frames/1", "/rendered", "/thumbnail", "/bulkdata/7FE00010")
    page = f"/page/studies/{image.StudyInstanceUID}"
    paths = [*(instance_path(image) + tail for tail in tails), page, f"{page}/zip"]
    names = [f"user{number}" for number in range(len(paths))]
    node = make_node(http={"users": dict.fromkeys(["ada", *names], "secret")})
    node.http.auth = "ada", "secret"
    node.post(upload(as_file(image)))
    node.get("/dicom-web/studies")
    for name, path in zip(names, paths, strict=True):
        assert all(get(node, name, path).is_success for _ in range(3))
    entries = node.audit()
    expected = [("ada", "store"), ("ada", "find"), *((name, "retrieve") for name in names)]
    assert [(entry["who"], entry["action"]) for entry in entries] == expected
    assert {(e["address"], *e["studies"]) for e in entries} == {("127.0.0.1", uids(image)[0])}
