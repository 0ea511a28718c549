from tests.data.conftest import convert, write  # noqa: F401
