"""The getting-started page, typed into a shell as it stands, but for the installs and the port."""

import json
import os
import signal
import socket

from tests.support.manual import ROOT, blocks
from tests.support.processes import INSTRUMENT, PATIENCE, run, running, wait_until

PAGE = ROOT / "docs" / "getting-started.md"


def test_the_page_leads_from_a_flask_app_to_a_number(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    steps = [step.replace("8080", port) for step in blocks(PAGE, "sh") if "pip install" not in step]
    serve, send, count, failed, whole = steps
    (tmp_path / "app.py").write_text(blocks(PAGE, "python")[0] + "\nimport random; random.seed(1)")
    path = {"PATH": f"{INSTRUMENT.parent}{os.pathsep}{os.environ['PATH']}"}
    log = tmp_path / "flask.log"

    with (
        log.open("w") as stderr,
        running("bash", "-c", serve, variables=path, cwd=tmp_path, stderr=stderr) as app,
    ):
        wait_until(lambda: "Press CTRL+C" in log.read_text())
        run("bash", "-c", send, **path)
        os.killpg(app.pid, signal.SIGINT)
        app.wait(PATIENCE)

    def answer_to(step):
        printed = run("bash", "-ec", step.strip() + " --format json", cwd=tmp_path, **path).stdout
        return json.loads(printed[printed.index("{") :])

    rows = {row["group"]["name"]: row for row in answer_to(count)["rows"]}
    assert rows["GET /checkout"]["estimate"] == rows["GET /checkout"]["sampled"] == 2
    products = rows["GET /product/<int:number>"]
    assert products["sampled"] < 300
    assert products["low"] / 3 < 2000 < 3 * products["high"]  # Its weights depend on the clock.
    assert {trace["name"] for trace in answer_to(whole)["traces"]} == rows.keys()
    assert len(answer_to(failed)["traces"]) >= 10
