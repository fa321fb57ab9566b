"""The tutorial, followed word for word after its installation."""

import re
import shlex
from pathlib import Path

import pytest

from tests.support import command

pytestmark = pytest.mark.slow

TEXT = (Path(__file__).parents[1] / "docs" / "tutorial.md").read_text(encoding="utf-8")
BLOCK = re.compile(r"(?:as `(\S+)`:\s+)?```(\w+)\n(.*?)```", re.DOTALL)
NUMBER = re.compile(r"\d+\.\d+")


def test_every_step_works_and_prints_about_what_the_page_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    commands, printed = [], ""
    for file, language, content in BLOCK.findall(TEXT[TEXT.index("## 2.") :]):
        if file:
            Path(file).write_text(content, encoding="utf-8")
        elif language == "sh":
            for program, *arguments in map(shlex.split, content.splitlines()):
                status, printed = command(*arguments)
                assert (program, status) == ("airpool", 0), printed
                commands.append(arguments[0])
        else:  # another processor may choose a neighbouring setting, up to a fifth away
            shown, said = (" ".join(text.split()) for text in (content, printed))
            pattern = r"(\d+\.\d+)".join(map(re.escape, NUMBER.split(shown)))
            assert (found := re.search(pattern, said)), (shown, said)
            figures = [float(each) for each in NUMBER.findall(shown)]
            assert list(map(float, found.groups())) == pytest.approx(figures, rel=0.2)
    assert commands == ["check", "run", "run", "compare", "compare"]
    paths = re.findall(r"`((?:first|jittery|best)/\S+)`", TEXT)
    assert len(paths) >= 8
    assert [path for path in paths if not Path(path).exists()] == []
