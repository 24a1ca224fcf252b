import html
import re
import shutil
import subprocess
from pathlib import Path

import pytest


def seen_by(driver):
    """What the page `driver` writes into its element `seen`, in a real browser."""
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if not browser:
        pytest.skip("Chromium is not installed")
    Path("driver.html").write_text(driver)
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--allow-file-access-from-files"]
    # No name resolves, so the browser reaches nothing outside this machine.
    flags += [
        "--host-resolver-rules=MAP * ~NOTFOUND",
        "--disable-background-networking",
        "--no-proxy-server",
    ]
    flags += [
        f"--user-data-dir={Path('profile').resolve()}",
        "--virtual-time-budget=20000",
        "--dump-dom",
    ]
    page = Path("driver.html").resolve().as_uri()
    dom = subprocess.run(
        [browser, *flags, page], capture_output=True, text=True, timeout=120
    ).stdout
    return html.unescape(re.search(r'<pre id="seen">(.*?)</pre>', dom, re.DOTALL)[1])
