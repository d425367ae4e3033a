"""Chromium, worked through its DevTools pipe with a real mouse and keys."""

import contextlib
import json
import shutil
import subprocess
import threading

import pytest

needs_chromium = pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed")
FLAGS = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking", "--user-data-dir=profile"]


class Tab:
    def __init__(self, process):
        self._process, self._session, self._heard = process, {}, b""
        target = self.send("Target.createTarget", url="about:blank")
        self._session = self.send("Target.attachToTarget", **target, flatten=True)
        self.send("Page.enable")

    def send(self, method, until=None, **params):
        """Returns the answer, or waits for the event ``until``."""
        self._process.stdin.write(json.dumps({"id": 1, "method": method, "params": params, **self._session}).encode())
        self._process.stdin.write(b"\0")
        while True:
            while b"\0" not in self._heard:
                more = self._process.stdout.read(1 << 16)
                assert more, "chromium ended"
                self._heard += more
            text, _, self._heard = self._heard.partition(b"\0")
            message = json.loads(text)
            assert "error" not in message, message
            if message.get("method") == until:
                return message.get("result")

    def open(self, path):
        self.send("Page.navigate", "Page.loadEventFired", url=path.resolve().as_uri())

    def value(self, code):
        answer = self.send("Runtime.evaluate", expression=code, awaitPromise=True, returnByValue=True)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def box(self, selector):
        element = f"document.querySelector('{selector}')"
        return self.value(f"{element}.scrollIntoView({{block: 'center'}}); {element}.getBoundingClientRect().toJSON()")

    def mouse(self, selector, across, down, *kinds, **more):
        box = self.box(selector)
        for kind in kinds:
            x, y = box["x"] + across * box["width"], box["y"] + down * box["height"]
            self.send("Input.dispatchMouseEvent", type=kind, x=x, y=y, **more)
        self.value("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")

    def click(self, selector, across=0.5, down=0.5):
        self.mouse(selector, across, down, "mousePressed", "mouseReleased", button="left", clickCount=1)

    def drag(self, selector, start, end):
        self.mouse(selector, *start, "mousePressed", button="left", clickCount=1)
        self.mouse(selector, *end, "mouseMoved", "mouseReleased", button="left", buttons=1)

    def wheel(self, selector, turn, at=(0.5, 0.5), ctrl=False):
        self.mouse(selector, *at, "mouseWheel", deltaX=0, deltaY=120 * turn, modifiers=2 * ctrl)

    def press(self, key):
        self.send("Input.dispatchKeyEvent", type="keyDown", key=key)


@contextlib.contextmanager
def browser():
    flags = [*FLAGS, "--remote-debugging-pipe", "--window-size=1200,900", "--host-resolver-rules=MAP * ~NOTFOUND"]
    command = ["sh", "-c", 'exec chromium "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh", *flags]
    with subprocess.Popen(command, 0, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        (watchdog := threading.Timer(120, process.kill)).start()
        try:
            yield Tab(process)
        finally:
            watchdog.cancel()
            process.terminate()
