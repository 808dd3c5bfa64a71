from gmctf_node.archive.storage import tombstones


def test_the_format_is_fixed(tmp_path):
    tombstones.add(tmp_path, [tombstones.tombstone("ab" * 32, 1_700_000_000_000_000)])
    assert (tmp_path / "deleted").read_text() == "\n0bc37c5c7c35e3add45df8be61992368"


def test_a_line_cut_by_a_crash_spoils_no_other(tmp_path):
    (tmp_path / "deleted").write_text("\n0123")
    tombstones.add(tmp_path, ["aa", "bb"])
    assert {"aa", "bb"} <= tombstones.read(tmp_path)


def test_the_last_line_about_an_instance_counts(tmp_path):
    (tmp_path / "deleted").write_text("\naa\nbb\n-aa\n-bb\nbb")
    assert tombstones.read(tmp_path) == {"bb"}
