"""Regenerate the stubs in shared/flea/v1. With --check, only say whether they are current."""

import argparse
import os
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

PROTO = Path(__file__).resolve().parent
STUBS = PROTO.parent / "shared" / "flea" / "v1"


def generate() -> dict[str, str]:
    """The text of each stub, by file name."""
    contracts = sorted(path.relative_to(PROTO).as_posix() for path in PROTO.rglob("*.proto"))
    # protoc looks for the typing plug-ins on PATH, which lacks an environment that was not activated.
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")])
    with tempfile.TemporaryDirectory() as folder:
        outputs = [f"--python_out={folder}", f"--grpc_python_out={folder}"]
        outputs += [f"--mypy_out=quiet:{folder}", f"--mypy_grpc_out=quiet:{folder}"]
        command = [sys.executable, "-m", "grpc_tools.protoc", "-I.", *outputs, *contracts]
        subprocess.run(command, cwd=PROTO, env={**os.environ, "PATH": path}, check=True)
        return {stub.name: stub.read_text() for stub in Path(folder, "flea", "v1").iterdir()}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="change nothing; exit 1 if a stub is stale")
    check = parser.parse_args().check
    stubs = {STUBS / name: text for name, text in generate().items()}
    stale = [path for path, text in stubs.items() if not path.exists() or path.read_text() != text]
    for path in stale:
        if check:
            print(f"{path.name} is out of date. Run: python proto/generate.py", file=sys.stderr)
        else:
            path.write_text(stubs[path])
    return 1 if check and stale else 0


if __name__ == "__main__":
    sys.exit(main())
