"""Ways to look at a page in a browser, and at its print."""

import base64
import io
import unicodedata

import pypdf
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.wait import WebDriverWait

from tests.view.volumes import VOXEL

COLOUR = """
const [canvas, right, down] = arguments, {width, height} = canvas;
return [...canvas.getContext("2d").getImageData(width / 2 + right, height / 2 + down, 1, 1).data]
"""
PIXELS_OF = """
const [canvas, wanted] = arguments, {data} = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
let count = 0;
for (let k = 0; k < data.length; k += 4) count += wanted.every((one, j) => Math.abs(data[k + j] - one) < 25);
return count
"""  # noqa: E501
IS_IN_SIGHT = """
const box = arguments[0].getBoundingClientRect(), x = box.left + 5;
return [box.top + 2, box.bottom - 2].every(y => arguments[0].contains(document.elementFromPoint(x, y)))
"""  # noqa: E501
PANES = ("xy", "xz", "yz")
A4_POINTS = (595, 842)


class Page:
    def __init__(self, browser, url):
        self.browser = browser
        browser.get(url)

    def __getitem__(self, selector):
        return self.browser.find_element("css selector", selector)

    def all(self, selector, what="textContent"):
        script = f"return [...document.querySelectorAll(arguments[0])].map(one => one.{what})"
        return self.browser.execute_script(script, selector)

    def until(self, condition):
        WebDriverWait(self.browser, 60, 0.02).until(lambda _: condition())

    def until_text(self, selector, text):
        self.until(lambda: text in " ".join(self.all(selector)))
        return self

    def is_in_sight(self, element):
        return self.browser.execute_script(IS_IN_SIGHT, element)

    def printed(self):
        """The words on its A4 sheets, as a printer that leaves out backgrounds makes them."""
        pdf = self.browser.execute_cdp_cmd("Page.printToPDF", {"preferCSSPageSize": True})
        sheets = pypdf.PdfReader(io.BytesIO(base64.b64decode(pdf["data"]))).pages
        assert all(sorted(map(round, one.mediabox[2:])) == list(A4_POINTS) for one in sheets)
        text = unicodedata.normalize("NFKC", " ".join(one.extract_text() for one in sheets))
        return " ".join(text.split())

    def too_wide_for_print(self):
        """The tags of whatever would reach past the margin, or be cut, on an upright sheet."""
        send, width = self.browser.execute_cdp_cmd, round(182 / 25.4 * 96)
        sheet = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
        send("Emulation.setEmulatedMedia", {"media": "print"})
        send("Emulation.setDeviceMetricsOverride", sheet)
        send("Emulation.setScrollbarsHidden", {"hidden": True})
        try:
            places = self.all("td, th, img, p, dd", "getBoundingClientRect().right")
            tags = self.all("td, th, img, p, dd", "tagName")
        finally:
            send("Emulation.clearDeviceMetricsOverride", {})
            send("Emulation.setEmulatedMedia", {"media": ""})
        return [tag for tag, right in zip(tags, places, strict=True) if right > width + 1]

    def outside_sources(self):
        """What it loads that is neither in it nor beside it."""
        sources = self.all("[src], link[href]", "src ?? one.href")
        return [one for one in sources if not one.startswith(("data:", "file:"))]


class Viewer(Page):
    def drawn(self):
        self.until(lambda: self["main[aria-busy=false]"])
        return self

    def click(self, selector):
        self.browser.execute_script("arguments[0].click()", self[selector])
        return self.drawn()

    def press(self, *keys, pane="xy"):
        self[f"#{pane} .picture"].send_keys(*keys)
        return self.drawn()

    def retype(self, selector, *keys):
        self[selector].send_keys(Keys.CONTROL, "a")
        self[selector].send_keys(*keys)

    def mouse(self, pane, right=0, down=0):
        actions = ActionChains(self.browser, duration=0)
        return actions.move_to_element_with_offset(self[f"#{pane} canvas"], right, down)

    def colour(self, pane, right=0, down=0):
        """The red, green and blue so far from the pane's middle."""
        return self.browser.execute_script(COLOUR, self[f"#{pane} canvas"], right, down)[:3]

    def pixels_of(self, pane, colour):
        return self.browser.execute_script(PIXELS_OF, self[f"#{pane} canvas"], colour)

    def place(self):
        return tuple(int(self[f"#{pane} input"].get_property("value")) for pane in PANES)

    def readout(self):
        return " ".join(self["#readout"].text.split())

    def marked(self):
        """The number of the flaw whose row is marked, if any."""
        return "".join(self.all("[aria-selected=true] td:first-child"))

    def pixels_per_voxel(self, pane):
        """As the scale bar has it."""
        bar = self[f"#{pane} .scale"]
        return bar.rect["width"] / float(bar.text.split()[0]) * VOXEL
