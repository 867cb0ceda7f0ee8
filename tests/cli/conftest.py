import json

import pytest

from xr_hkopa._cli.main import main


@pytest.fixture
def trip(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def trip(source, back, *flags, by=("compress", "decompress")):
        capsys.readouterr()
        status = main(
            [by[0], source, "a.zarr", "--overwrite", "--json", *(flags or ("--max-error", "1"))]
        )
        out, err = capsys.readouterr()
        assert not status, err
        assert not main([by[1], "a.zarr", back, "--overwrite"]), capsys.readouterr().err
        return json.loads(out)

    return trip
