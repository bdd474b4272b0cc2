"""Compiled code is never reused after its source has changed."""

import pytest

from parenkf.kernels.compiler import jit


@pytest.mark.parametrize(
    "importing",
    [
        "from package.deep.down.middle import helper",
        "from package.deep.down import (\n    other,\n    middle,\n)",
        "import package.deep.down.middle",
        "from ..deep.down.middle import helper",
    ],
)
def test_an_edit_to_a_helper_in_any_folder_is_noticed(tmp_path, importing):
    def fingerprint_with(name, **edits):
        root = tmp_path / name / "package"
        sources = {
            "models/kernel": importing,
            "deep/down/middle": "from package.constants import SIZE\nfrom package.models.kernel import cyclic",
            "constants": "SIZE = 1",
            "unrelated": "",
        }
        for file, text in (sources | edits).items():
            (root / file).parent.mkdir(parents=True, exist_ok=True)
            (root / f"{file}.py").write_text(text)
        return jit.fingerprint(root / "models/kernel.py", root)

    before = fingerprint_with("first")
    assert fingerprint_with("edited", constants="SIZE = 2") != before
    assert fingerprint_with("elsewhere", unrelated="SIZE = 2") == before
