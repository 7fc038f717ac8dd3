"""A real server, and signing in at its console."""

import os
import re
from contextlib import ExitStack
from pathlib import Path

from .browser import Browser
from .processes import running, wait_for


def start(stack: ExitStack, program: str, command: str, file: Path, configuration: str) -> Path:
    """Runs the program that a variable of the environment names, and gives its log."""
    log = file.with_suffix(".log")
    file.write_text(configuration)
    with log.open("w") as errors:
        arguments = [os.environ[program], command, "--config", str(file), "--log", "info"]
        stack.enter_context(running(arguments, stderr=errors))
    return log


def serve(stack: ExitStack, folder: Path, configuration: str) -> str:
    """Gives the server's URL."""
    log = start(stack, "LMS", "serve", folder / "lms.toml", configuration)
    return str(wait_for("lms", lambda: re.search(r"listening on (http.*)\n", log.read_text()))[1])


def sign_in(browser: Browser, token: str) -> None:
    browser.wait_for("body", "Sign in")
    browser.run(f"document.querySelector('#token').value = {token!r}")
    browser.click("#sign-in button")
