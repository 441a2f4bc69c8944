"""docs/trusted-code.md lists all that a replay and a check rest on. Run this file to rewrite the sizes there."""

import ast
import re
from functools import cache
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs" / "trusted-code.md"


def tables():
    """The rows of each table, as lists of cells: trusted and only imported by replay, then the same for a check."""
    blocks = re.findall(r"(?:^\|.*\n)+", PAGE.read_text(encoding="utf-8"), re.MULTILINE)
    return [[[cell.strip() for cell in row.split("|")[1:-1]] for row in block.splitlines()[2:]] for block in blocks]


def files(cell):
    paths = [ROOT / name for name in re.findall(r"`([^`]+)`", cell)]
    assert all(path.exists() for path in paths), cell
    return {file for path in paths for file in (path.rglob("*.py") if path.is_dir() else [path])}


def sizes():
    """Each row that has a size, with the true one."""
    trusted, untrusted, engine, _ = tables()
    excused = {file for where, _ in untrusted for file in files(where)}
    counted = [
        {file for file in files(where) if file not in excused or file.relative_to(ROOT).as_posix() in where}
        for _, where, _ in trusted[:-1]
    ]
    counted += [set().union(*counted), *(files(where) for _, where, _ in engine)]
    for row, paths in zip(trusted + engine, counted, strict=True):
        yield row, sum(len(path.read_text(encoding="utf-8").splitlines()) for path in paths)


@cache
def holds_code(path):
    return path.is_file() and not all(isinstance(one, ast.Expr) for one in ast.parse(path.read_bytes()).body)


def imported_by(path):
    """Our own files that this one imports anywhere, inside functions too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import | ast.ImportFrom) else []
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = [node.module, *(f"{node.module}.{name}" for name in names)]
        for stem in (ROOT.joinpath(*name.split(".")) for name in names):
            yield from (file for file in (stem.with_suffix(".py"), stem / "__init__.py") if holds_code(file))


def trusted_imports(command, trusted, untrusted):
    """The trusted files that a command reaches. Whatever one of them imports must be in one of the tables."""
    listed = {file for _, where, _ in trusted for file in files(where)}
    excused = {file for where, _ in untrusted for file in files(where)}
    # These two only name the version and the commands. What they import is loaded when it is asked for.
    reached, pending = {ROOT / "certify" / "__init__.py", ROOT / "certify" / "cli" / "__init__.py"}, []
    pending.append(ROOT / "certify" / "cli" / f"{command}.py")
    while pending:
        if (path := pending.pop()) not in reached:
            reached.add(path)
            pending += imported_by(path) if path in listed else []
    missing = {path.relative_to(ROOT).as_posix() for path in reached - listed - excused}
    assert missing == {"certify/__init__.py", "certify/cli/__init__.py"}, f"the others are missing from {PAGE.name}"
    return {path.relative_to(ROOT).as_posix() for path in reached & listed}


def test_the_list_holds_all_that_replay_imports():
    trusted, untrusted, *_ = tables()
    assert {"solvers/claim.py", "certify/specification/convergence.py"} <= trusted_imports("replay", trusted, untrusted)


def test_the_list_holds_all_that_a_check_imports():
    trusted, untrusted, engine, proposing = tables()
    reached = trusted_imports("check", trusted + engine, untrusted + proposing)
    assert {f"certify/verification/{name}.py" for name in ("subject", "options", "ball", "decision")} <= reached


def test_the_sizes_are_right():
    for (part, _, stated), lines in sizes():
        assert abs(int(stated.replace(",", "")) - lines) <= 0.05 * lines, f"{part}: run `python {__file__}`"


if __name__ == "__main__":
    text = PAGE.read_text(encoding="utf-8")
    for (part, *_), lines in list(sizes()):
        text = re.sub(rf"(?m)^(\| {re.escape(part)} \|.*\| )[\d,]+ \|$", rf"\g<1>{lines:,} |", text)
    PAGE.write_text(text, encoding="utf-8")
