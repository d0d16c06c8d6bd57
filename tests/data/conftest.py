import pytest


@pytest.fixture
def file(tmp_path):
    def written(content):
        (path := tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return written
