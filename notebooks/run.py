"""Execute the notebooks in place, or with --small check them quickly and write nothing."""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from traitlets.config import Config

HERE = Path(__file__).resolve().parent


def execute(path: Path, small: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as scratch:
        # Talk to the kernel through socket files where there are any, so that no port is opened.
        sockets = {"transport": "ipc", "ip": f"{scratch}/kernel"} if os.name == "posix" else {}
        client = NotebookClient(
            notebook,
            config=Config({"KernelManager": sockets}),
            timeout=600,
            record_timing=False,
            coalesce_streams=True,
            resources={"metadata": {"path": scratch}},
        )
        client.execute(env={**os.environ, "JAXRQ_SMALL": "1" if small else "0"})
    for cell in notebook.cells:
        if cell.cell_type != "code":
            continue
        # Warnings hold the paths of the machine that ran them: show them, and store none.
        for output in list(cell.outputs):
            if output.get("name") == "stderr":
                print(f"{path.name}: {output.text}", file=sys.stderr)
                cell.outputs.remove(output)
    if not small:
        nbformat.write(notebook, path)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="a notebook, or part of its name (default: all)")
    parser.add_argument("--small", action="store_true", help="use small sizes, and write nothing")
    args = parser.parse_args()

    available = sorted(HERE.glob("*.ipynb"))
    chosen = [] if args.names else available
    for name in args.names:
        matches = [path for path in available if Path(name).name in path.name]
        if not matches:
            parser.error(f"{name!r} matches none of: {', '.join(p.stem for p in available)}")
        chosen += matches

    failed = False
    for path in dict.fromkeys(chosen):
        start, outcome = time.perf_counter(), "ok"
        try:
            execute(path, args.small)
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            print(error, file=sys.stderr)
            failed, outcome = True, "FAILED"
        print(f"{path.name}: {outcome} in {time.perf_counter() - start:.0f} s", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
