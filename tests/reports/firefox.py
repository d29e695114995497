"""Drives Firefox by WebDriver BiDi. Playwright needs a patched build of it, and Debian has no geckodriver."""

import asyncio
import json
import re
import subprocess
from contextlib import ExitStack, contextmanager
from itertools import count

import aiohttp

from scripts.support import install

_KEYS = {"Enter": "\ue007", "Home": "\ue011", "ArrowRight": "\ue014"}


class Firefox:
    def __init__(self, run, socket):
        self._run, self._socket, self._ids, self.errors = run, socket, count(1), []
        self._send("session.new", capabilities={})
        self._send("session.subscribe", events=["log.entryAdded"])
        self._tab = self._send("browsingContext.create", type="tab")["context"]

    def _send(self, method, **parameters):
        number = next(self._ids)
        self._run(self._socket.send_json({"id": number, "method": method, "params": parameters}))
        while (message := self._run(self._socket.receive_json(timeout=120))).get("id") != number:
            self.errors.append(message["params"]["text"])
        assert message["type"] == "success", message
        return message["result"]

    def command(self, name, **parameters):
        return self._send(f"browsingContext.{name}", context=self._tab, **parameters)

    def open(self, path, width):
        self.command("setViewport", viewport={"width": width, "height": 800})
        self.command("navigate", url=path.as_uri(), wait="complete")

    def evaluate(self, expression):
        script = {"expression": f"JSON.stringify(({expression}) ?? null)", "awaitPromise": False}
        result = self._send("script.evaluate", target={"context": self._tab}, **script)
        assert result["type"] == "success", result
        return json.loads(result["result"]["value"])

    def texts(self, selector):
        return self.evaluate(f"[...document.querySelectorAll({selector!r})].map((each) => each.innerText)")

    def click(self, selector, pointer="mouse"):
        element = f"document.querySelector({selector!r})"
        box = self.evaluate(f"{element}.scrollIntoView({{block: 'center'}}), {element}.getBoundingClientRect()")
        move = {"type": "pointerMove", "x": int(box["x"] + box["width"] / 2), "y": int(box["y"] + box["height"] / 2)}
        steps = [move, {"type": "pointerDown", "button": 0}, {"type": "pointerUp", "button": 0}]
        self._act({"type": "pointer", "id": pointer, "parameters": {"pointerType": pointer}, "actions": steps})

    def press(self, *keys):
        steps = [{"type": step, "value": _KEYS.get(key, key)} for key in keys for step in ("keyDown", "keyUp")]
        self._act({"type": "key", "id": "keyboard", "actions": steps})

    def _act(self, source):
        self._send("input.performActions", context=self._tab, actions=[source])


@contextmanager
def started(profile):
    """Downloads go to the profile's folder."""
    settings = {"browser.download.folderList": 2, "browser.download.dir": str(profile)}
    settings["browser.download.alwaysOpenPanel"] = False
    lines = (f"user_pref({json.dumps(name)}, {json.dumps(value)});\n" for name, value in settings.items())
    (profile / "user.js").write_text("".join(lines))
    program = install.require("firefox-esr", "firefox-esr")
    command = [program, "--headless", "--no-remote", "--profile", profile, "--remote-debugging-port", "0"]

    async def new_session():
        return aiohttp.ClientSession()

    with ExitStack() as stack:
        process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.PIPE, text=True))
        stack.callback(process.terminate)
        address = next(found[0] for line in process.stderr if (found := re.search(r"ws://\S+", line)))
        run = stack.enter_context(asyncio.Runner()).get_loop().run_until_complete
        session = run(new_session())
        stack.callback(lambda: run(session.close()))
        yield Firefox(run, run(session.ws_connect(f"{address}/session", max_msg_size=0)))
