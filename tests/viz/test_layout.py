"""Large reports in a real browser: no label overlaps, and the answer is on the first screen."""

import html
import json
import re

import pytest

from benchmarks import cases
from pypsa_ocd import Scenarios, add_reserve_bids, clear, difference, fix_capacities, read_network
from tests.small_cases import shared
from tests.viz.browser import in_browser

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
# Goes through every choice of each list. Legend entries that are scrolled out of view do not count.
INSPECT = """
const overlaps = [];
function inspect() {
  for (const chart of document.querySelectorAll(".map, #charts > div, #gains")) {
    const boxes = [...chart.querySelectorAll("svg text, .names span")].flatMap(label => {
      const box = label.getBoundingClientRect(), legend = label.closest(".legend");
      const frame = legend?.querySelector(".bg").getBoundingClientRect();
      const isHidden = frame && (box.top < frame.top || box.bottom > frame.bottom);
      const isTurned = /rotate\\((?!0|-90)/.test(label.getAttribute("transform"));
      return box.width && !isHidden && !isTurned ? [[box, label.textContent]] : [];
    });
    boxes.forEach(([a, one], i) => boxes.slice(0, i).forEach(([b, other]) => {
      const across = Math.min(a.right, b.right) - Math.max(a.left, b.left);
      const down = Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top);
      if (across > 1 && down > 2) overlaps.push([one, other]);
    }));
  }
}
const pause = () => new Promise(resolve => setTimeout(resolve));
(async () => {
  await pause();
  const names = document.querySelectorAll(".names span").length;
  const answer = document.querySelector("#binds, .figures:has(+ .columns #gains)");
  for (const list of document.querySelectorAll("select")) {
    for (const choice of list.options) {
      list.value = choice.value;
      list.dispatchEvent(new Event("change"));
      await pause();
      inspect();
    }
  }
  const isTooWide = document.documentElement.scrollWidth > innerWidth;
  const end = answer.getBoundingClientRect().bottom;
  document.title = JSON.stringify({ overlaps, names, isTooWide, end });
})();
"""


def europe(with_north_sea=True):
    shared("outside/europe/europe-256.nc")
    n, scenarios = cases.europe("europe-256", 3)
    at_sea = n.links.bus0.map(n.buses.carrier).eq("DC") & n.links.bus1.map(n.buses.carrier).eq("DC")
    n.links["active"] = with_north_sea | ~at_sea
    return clear(n, scenarios, snapshots=n.snapshots[14:20])


def sector_coupled():
    n = read_network(shared("outside/sector-coupled/etrago-market.nc"))
    n = add_reserve_bids(fix_capacities(n))
    n.set_snapshots(n.snapshots[:3])
    return clear(n, Scenarios.from_forecast(n, 2), areas="country")


PAGES = {
    "europe-256": (europe, 25),
    "etrago-market": (sector_coupled, 12),
    "difference": (lambda: difference(europe(), europe(with_north_sea=False)), 25),
}


@pytest.mark.parametrize("name", PAGES)
def test_a_large_report_is_legible_on_a_desktop_and_on_a_laptop(name, tmp_path):
    shown, areas = PAGES[name][0](), PAGES[name][1]
    for width, height in ((1920, 1080), (1280, 720)):
        page = in_browser(shown, tmp_path, INSPECT, (width, height))
        found = json.loads(html.unescape(re.search("<title>(.*?)</title>", page)[1]))
        assert found["overlaps"] == []
        assert found["names"] == areas
        assert not found["isTooWide"]
        assert found["end"] < height - 100  # which the browser's own bars take
