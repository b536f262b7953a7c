import pytest


@pytest.fixture
def opened(tmp_path):
    """Opens a board's recording from its settings and its bytes, by default those of `PLAIN`."""
    import torchmix as tm
    from tests.io.boards import PLAIN, PLAIN_BYTES

    def opened(settings=None, data=None, board="awr1843", name="a.bin", **reading):
        settings = settings or PLAIN.cfg()
        (tmp_path / "settings").write_bytes(settings if isinstance(settings, bytes) else settings.encode())
        (tmp_path / name).write_bytes(PLAIN_BYTES if data is None else data)
        return tm.open_recording(tmp_path / name, radar=tmp_path / "settings", board=board, **reading)

    return opened
