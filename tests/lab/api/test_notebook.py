"""The example notebook, in a real kernel."""

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient


def test_the_example_runs_and_shows_a_bar_the_matrix_mathematics_and_a_plot(patients, tmp_path):
    notebook = nbformat.read("examples/federation.ipynb", as_version=4)
    assert "simulated" in notebook.cells[0].source
    # With no folder of kernels, this interpreter's own is used, and not one that the user has installed.
    manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(notebook, manager, timeout=300, resources={"metadata": {"path": str(tmp_path)}})
    client.execute(cleanup_kc=True)

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert not [output.text for output in outputs if "Warning" in output.get("text", "")]
    html, latex, pictures = (
        [output.data[kind] for output in outputs if kind in output.get("data", ())]
        for kind in ("text/html", "text/latex", "image/png")
    )
    assert sum('<progress value="1.000"' in shown for shown in html) == 2
    assert any("<th>global</th>" in shown and "simulated" in shown for shown in html)
    assert "G(t + 30) =" in latex[0]
    assert len(pictures) == 1
