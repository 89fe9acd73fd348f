import pytest

import jaxlo


@pytest.fixture
def load(tmp_path):
    def write_and_load(content, name="instance", format=None, **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return jaxlo.load(tmp_path / name, format, **options)

    return write_and_load
