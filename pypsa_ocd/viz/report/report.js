// Draws the report's map and charts from the data in the page. Names in the data are escaped.
"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const options = { responsive: true, displaylogo: false, showSendToCloud: false,
                  modeBarButtonsToRemove: ["select2d", "lasso2d"] };
const font = { family: "system-ui, sans-serif", size: 12, color: "#1c2430" };
const number = (value, digits) => value === null ? "none"
  : value.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });

function drawMap(map) {
  const { buses, branches } = map;
  const all = branches.name.map((_, i) => i);
  const dot = Math.max(3.5, Math.min(13, 210 / Math.sqrt(buses.name.length)));
  const thin = Math.max(0.6, dot / 9);
  const ends = (axis, i) => [buses[axis][branches.bus0[i]], buses[axis][branches.bus1[i]]];
  const segments = (axis, chosen) => chosen.flatMap(i => [...ends(axis, i), null]);
  const lines = (name, chosen, line) => ({
    name, line, mode: "lines", hoverinfo: "skip", showlegend: chosen.length > 0,
    x: segments("x", chosen), y: segments("y", chosen),
  });
  const kind = (dc, tie) => all.filter(i => branches.dc[i] === dc && branches.tie[i] === tie);
  const middles = axis => all.flatMap(i => [(ends(axis, i)[0] + ends(axis, i)[1]) / 2, null]);
  const fixed = [
    lines("AC", kind(false, false), { color: "#a3a9b1", width: thin }),
    lines("AC tie", kind(false, true), { color: "#111", width: 2 * thin, dash: "4px,2px" }),
    lines("DC", kind(true, false), { color: "#c026d3", width: 2.5 * thin }),
    lines("DC tie", kind(true, true), { color: "#c026d3", width: 2.5 * thin, dash: "5px,3px" }),
  ];
  const between = { x: middles("x"), y: middles("y") };
  const symbol = buses.dc.map(dc => dc ? "square" : "circle");
  const hidden = { visible: false };
  const layout = {
    font, margin: { l: 0, r: 0, t: 0, b: 0 }, hovermode: "closest", dragmode: "pan", uirevision: "kept",
    xaxis: hidden, yaxis: { ...hidden, scaleanchor: "x", scaleratio: map.stretch },
    legend: { orientation: "h", y: 0, yanchor: "top" }, hoverlabel: { bgcolor: "white" },
  };

  function show(t) {
    const prices = map.prices[t], known = prices.filter(price => price !== null);
    const mean = known.length ? known.reduce((sum, price) => sum + price, 0) / known.length : null;
    document.getElementById("when").textContent = map.snapshots[t];
    document.getElementById("mean-price").textContent = number(mean, 2);
    document.getElementById("full").textContent = map.full[t].length;
    const branchText = i => `${branches.name[i]}<br>${buses.name[branches.bus0[i]]} → ` +
      `${buses.name[branches.bus1[i]]}<br>${number(map.flows[t][i], 1)} MW, ${map.loading[t][i]} % of its rating`;
    return Plotly.react("map", [
      lines("full in some scenarios", map.often[t], { color: "#ffb199", width: 3 + 3 * thin }),
      lines("full day-ahead", map.full[t], { color: "#e8201c", width: 3 + 3 * thin }),
      ...fixed,
      // Points with gaps between them draw nothing, but answer to the pointer.
      { ...between, mode: "lines", showlegend: false, hoverinfo: "text",
        hovertext: all.flatMap(i => [branchText(i), ""]) },
      { x: buses.x, y: buses.y, mode: "markers", showlegend: false, hoverinfo: "text",
        hovertext: prices.map((price, i) =>
          `Bus ${buses.name[i]}, area ${buses.area[i]}<br>${number(price, 2)} per MWh`),
        marker: { symbol, size: dot, color: prices, colorscale: "Viridis", cmin: map.scale[0], cmax: map.scale[1],
                  colorbar: { title: { text: "per MWh" }, len: 0.5, thickness: 14 } } },
    ], layout, { ...options, scrollZoom: true });
  }

  const slider = document.getElementById("snapshot");
  slider.addEventListener("input", () => show(Number(slider.value)));
  return show(Number(slider.value));
}

function drawCharts(area) {
  const holder = document.getElementById("charts");
  [...holder.children].forEach(child => Plotly.purge(child));
  holder.replaceChildren(...area.charts.map(() => document.createElement("div")));
  const mode = area.x.length > 1 ? "lines" : "markers";
  const inks = ["#1c2430", "#d9480f", "#2a62b8"];
  area.charts.forEach((chart, place) => {
    const trace = own => ({ x: area.x, y: own.y, name: own.name });
    const traces = [
      ...chart.band.map((own, i) => ({
        ...trace(own), mode, line: { width: 0.5, color: "#8fb3dd" }, marker: { color: "#8fb3dd" },
        fill: i ? "tonexty" : "none", fillcolor: "rgba(143, 179, 221, 0.35)" })),
      ...chart.stacked.map(own => ({ ...trace(own), type: "bar", marker: { color: own.colour } })),
      ...chart.lines.map((own, i) => ({ ...trace(own), mode, line: { color: inks[i] }, marker: { color: inks[i] } })),
    ];
    Plotly.newPlot(holder.children[place], traces, {
      font, title: { text: chart.title, x: 0, font: { size: 15 } }, barmode: "relative", bargap: 0.05,
      margin: { l: 60, r: 10, t: 40, b: 45 }, hovermode: "x unified", showlegend: true,
      legend: { font: { size: 11 } },
      xaxis: { type: area.is_time ? "date" : "category" },
      yaxis: { title: { text: chart.unit }, hoverformat: ",.2f", tickformat: ",~r" },
    }, options);
  });
}

const choice = document.getElementById("area");
data.areas.forEach((own, i) => choice.add(new Option(own.area, i)));
choice.addEventListener("change", () => drawCharts(data.areas[choice.value]));
drawMap(data.map);
drawCharts(data.areas[0]);
