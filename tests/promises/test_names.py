"""Released names stay. New ones may come; a line leaves ``frozen*/`` only with its reason."""

import pytest

from tests.promises import names
from tests.promises.released import RELEASES

# Model format 3 keeps these in each learner's section. A manifest's keys follow its format_version.
MOVED = {
    f"run/model/manifest.json: {key}"
    for key in ("adaptive", "ensemble", "index_drift", "kappa", "kinds", "margin", "networks")
}
# The default run has gained an engine. Its earlier results are all still there.
WIDENED = {
    f'{dataset}: engines = ["nsde", "nsde_adaptive", "fhs_heston", "fhs_iv"]'
    for dataset in ("files", "synthetic", "synthetic_chains")
}


def broken(kind, found):
    promised = set()
    for release in RELEASES:
        lines = (release / f"{kind}.txt").read_text(encoding="utf-8").splitlines()
        assert len(lines) > 40
        promised.update(lines)
    return "\n".join(sorted(promised - MOVED - WIDENED - set(found)))


@pytest.mark.parametrize("kind", ["commands", "config", "python"])
def test_every_released_name_is_still_there(kind):
    assert not (lost := broken(kind, getattr(names, kind)())), lost


@pytest.mark.slow
def test_every_released_file_column_and_metric_is_still_written(tmp_path):
    assert not (lost := broken("outputs", names.outputs(tmp_path))), lost
