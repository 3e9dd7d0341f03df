"""Opening a page in Chromium, offline."""

import os
import re
import shutil
import subprocess

import pytest

BROWSERS = "chromium", "chromium-browser", "google-chrome"
OFFLINE = (
    "--headless --disable-gpu --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-quic --enable-logging=stderr"
)


def in_browser(shown, folder, script="", size=(1366, 768)):
    """Open a report, run a script as a user would act, and return the page without its scripts.

    The console must stay empty.
    """
    browser = next(filter(None, map(shutil.which, BROWSERS)), None)
    if browser is None:
        pytest.skip("no Chromium on the PATH")
    if not (report := folder / "report.html").exists():
        shown.to_html(report)
    text, page = report.read_text(encoding="utf-8").rpartition("</body>")[0], folder / "acted.html"
    page.write_text(f"{text}<script>{script}</script></body></html>", encoding="utf-8")
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [browser, *OFFLINE.split(), f"--user-data-dir={folder}/profile", *as_root]
    command += ["--window-size={},{}".format(*size), "--virtual-time-budget=5000"]
    run = subprocess.run(
        [*command, "--dump-dom", page.as_uri()],
        capture_output=True,
        text=True,
        timeout=180,
        check=True,
    )
    logged = [line for line in run.stderr.splitlines() if ":CONSOLE" in line]
    assert not logged, logged
    return re.sub(r"<script.*?</script>", "", run.stdout, flags=re.DOTALL)
