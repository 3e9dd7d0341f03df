// Draws a grid on its outlines. Plotly reads text as markup, so the names that it gets are escaped.
"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const options = { responsive: true, displaylogo: false, typesetMath: false, showSendToCloud: false,
                  modeBarButtonsToRemove: ["select2d", "lasso2d"] };
const font = { family: "system-ui, sans-serif", size: 12, color: "#1c2430" };
const number = (value, digits) => value === null ? "none"
  : value.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });
const element = id => document.getElementById(id);

class GridMap {
  constructor(grid) {
    this.grid = grid;
    this.all = grid.branches.name.map((_, i) => i);
    this.dot = Math.max(3.5, Math.min(13, 210 / Math.sqrt(grid.buses.name.length)));
    this.thin = Math.max(0.6, this.dot / 9);
  }

  ends(axis, i) {
    const { buses, branches } = this.grid;
    return [buses[axis][branches.bus0[i]], buses[axis][branches.bus1[i]]];
  }

  middles(axis, chosen) {
    return chosen.map(i => (this.ends(axis, i)[0] + this.ends(axis, i)[1]) / 2);
  }

  lines(name, chosen, line) {
    const segments = axis => chosen.flatMap(i => [...this.ends(axis, i), null]);
    return { name, line, mode: "lines", hoverinfo: "skip", showlegend: chosen.length > 0,
             x: segments("x"), y: segments("y") };
  }

  branches(scale = 1) {
    const { dc, tie } = this.grid.branches, thin = scale * this.thin, ac = this.grid.isElectric ? "AC" : "branch";
    const kind = (isDc, isTie) => this.all.filter(i => dc[i] === isDc && tie[i] === isTie);
    return [
      this.lines(ac, kind(false, false), { color: "#8f96a0", width: thin }),
      this.lines(`${ac} tie`, kind(false, true), { color: "#111", width: 1.5 * thin, dash: "4px,2px" }),
      this.lines("DC", kind(true, false), { color: "#c026d3", width: 2 * thin }),
      this.lines("DC tie", kind(true, true), { color: "#c026d3", width: 2 * thin, dash: "5px,3px" }),
    ];
  }

  buses(hovertext, marker) {
    const { x, y, dc } = this.grid.buses, symbol = dc.map(isDc => isDc ? "square" : "circle");
    return { x, y, hovertext, mode: "markers", showlegend: false, hoverinfo: "text",
             marker: { symbol, size: this.dot, ...marker } };
  }

  // `fills` are paths with a colour, which lie between the outlines and the grid.
  draw(traces, outlines, fills, view) {
    const axis = name => {
      const values = this.grid.buses[name];
      const low = values.reduce((a, b) => Math.min(a, b)), high = values.reduce((a, b) => Math.max(a, b));
      const margin = 0.06 * (high - low) || 1;
      return { visible: false, range: [low - margin, high + margin] };
    };
    const shape = (path, fillcolor, color) => ({ type: "path", path, fillcolor, layer: "below", line: { color, width: 0.7 } });
    const shapes = [shape(outlines, "#f4f2ec", "#b5b9bf"), ...fills.map(([path, colour]) => shape(path, colour, "#b5b9bf"))];
    const map = element("map"), isNew = !map.data;
    Plotly.react(map, traces, {
      font, margin: { l: 0, r: 0, t: 0, b: 0 }, hovermode: "closest", dragmode: "pan", uirevision: view,
      xaxis: axis("x"), yaxis: { ...axis("y"), scaleanchor: "x", scaleratio: this.grid.stretch },
      legend: { orientation: "h", y: 0, yanchor: "top" }, hoverlabel: { bgcolor: "white" },
      shapes: shapes.filter(own => own.path),
    }, { ...options, scrollZoom: true });
    GridMap.labels = this.grid.labels;
    if (isNew) ["plotly_afterplot", "plotly_relayout"].forEach(event => map.on(event, () => placeNames(GridMap.labels)));
    placeNames(GridMap.labels);
  }
}

// Puts each name as near to its place as the others allow, and draws a line to one that is far off.
function placeNames(labels) {
  const { xaxis, yaxis } = element("map")._fullLayout, holder = element("names"), taken = [];
  const svg = "http://www.w3.org/2000/svg", leaders = document.createElementNS(svg, "svg");
  const view = { left: xaxis._offset, top: yaxis._offset,
                 right: xaxis._offset + xaxis._length, bottom: yaxis._offset + yaxis._length };
  const isInside = box => box.left >= view.left && box.right <= view.right && box.top >= view.top && box.bottom <= view.bottom;
  const isApart = (a, b) => a.right <= b.left || b.right <= a.left || a.bottom <= b.top || b.bottom <= a.top;
  function freePlace(x, y, width, height) {
    for (let radius = 12; radius < xaxis._length; radius += 6) {
      for (let angle = 0; angle < 2 * Math.PI; angle += 9 / radius) {
        const left = x + radius * Math.sin(angle) - width / 2, top = y - radius * Math.cos(angle) - height / 2;
        const box = { left, top, right: left + width, bottom: top + height, radius };
        if (isInside(box) && taken.every(other => isApart(box, other))) return box;
      }
    }
  }
  holder.replaceChildren(leaders);
  for (const [name, east, north] of labels) {
    const x = view.left + xaxis.l2p(east), y = view.top + yaxis.l2p(north);
    if (!isInside({ left: x, right: x, top: y, bottom: y })) continue;
    const label = holder.appendChild(Object.assign(document.createElement("span"), { textContent: name }));
    const box = freePlace(x, y, label.offsetWidth + 4, label.offsetHeight + 1);
    if (!box) { label.remove(); continue; }
    Object.assign(label.style, { left: `${box.left + 2}px`, top: `${box.top}px` });
    taken.push(box);
    if (box.radius > 20) {
      const line = leaders.appendChild(document.createElementNS(svg, "line"));
      const [x2, y2] = [Math.max(box.left, Math.min(x, box.right)), Math.max(box.top, Math.min(y, box.bottom))];
      Object.entries({ x1: x, y1: y, x2, y2, stroke: "#1c2430", "stroke-width": 0.6 }).forEach(pair => line.setAttribute(...pair));
    }
  }
}
