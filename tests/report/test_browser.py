"""The report in Chromium, served from this machine. No other host can be reached."""

import json
import os
import re
import shutil
import subprocess
import threading
from functools import partial
from html import escape
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

import pytest

from akmvar.report import page

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")

FLAGS = [
    *["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"],
    *["--disable-background-networking", "--disable-component-update"],
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
]

# The image shows that a request would be noticed.
PROBE = """<img src="control.png" hidden><script>
const boxes = [document.documentElement, ...document.querySelectorAll(".scroll")];
document.title = JSON.stringify({
  scripts: document.scripts.length,
  overflowing: boxes.filter(box => box.scrollWidth > box.clientWidth + 1).length,
  figure: document.querySelector("figure svg").getBoundingClientRect().height,
  labels: [...document.querySelectorAll("tbody th")].map(cell => escape(cell.textContent)),
});
</script></body>"""


@pytest.fixture
def origin(tmp_path):
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def chromium(folder, *arguments):
    command = [CHROMIUM, *FLAGS, f"--user-data-dir={folder / 'profile'}", *arguments]
    return subprocess.run(command, capture_output=True, check=True, timeout=180).stdout.decode()


def test_it_makes_no_request_fits_the_screen_and_keeps_labels_as_text(hostile, origin, tmp_path):
    result, labels = hostile
    # Without its security policy, which would hide a request or a script by blocking it.
    html, removed = re.subn("<meta http-equiv[^>]*>", "", page.render(result.to_dict(), 10))
    assert removed == 1
    (tmp_path / "report.html").write_text(html.replace("</body>", PROBE), encoding="utf-8")
    log = tmp_path / "network.json"
    options = "--dump-dom", "--window-size=1000,800", f"--log-net-log={log}"
    dom = chromium(tmp_path, *options, f"{origin}/report.html")

    events = [event.get("params", {}) for event in json.loads(log.read_text())["events"]]
    requests = {
        event["url"] for event in events if "url" in event and event.get("initiator") == origin
    }
    assert requests == {f"{origin}/control.png"}
    seen = json.loads(re.search("<title>(.*?)</title>", dom)[1])
    assert (seen["scripts"], seen["overflowing"]) == (1, 0)
    assert seen["figure"] > 100
    assert set(labels[:4]) <= {unquote(label) for label in seen["labels"]}


def test_it_prints_on_a_few_pages(record, tmp_path):
    (tmp_path / "report.html").write_text(page.render(record, 10), encoding="utf-8")
    pdf = tmp_path / "report.pdf"
    chromium(tmp_path, f"--print-to-pdf={pdf}", (tmp_path / "report.html").as_uri())
    assert 1 <= len(re.findall(rb"/Type /Page\b", pdf.read_bytes())) <= 4


def test_a_phone_shows_every_column(exhibits, tmp_path):
    # A frame can be narrower than Chromium's window.
    report = re.sub("<meta http-equiv[^>]*>", "", page.render(exhibits, 10))
    probe = PROBE.replace("document.title", "parent.document.title")
    framed = escape(report.replace("</body>", probe))
    (tmp_path / "phone.html").write_text(
        f'<iframe width="360" srcdoc="{framed}"></iframe>', "utf-8"
    )
    dom = chromium(tmp_path, "--dump-dom", (tmp_path / "phone.html").as_uri())
    seen = json.loads(re.search("<title>(.*?)</title>", dom)[1])
    assert seen["overflowing"] == 0 and "1%20to%204" in seen["labels"]
