// Draws the map and the chart of a difference, from the data in the page.

function drawChange(map, { values }) {
  const grid = new GridMap(map), { colours } = data;
  const byGroup = new Map(data.groups.map((group, i) => [group, values[i]]));
  const most = Math.max(...values.map(Math.abs)) || 1, last = colours.length - 1;
  const colour = value => value == null ? "#dddddd" : colours[Math.round(last * (1 + value / most) / 2)];
  const atBuses = map.groups.map(group => byGroup.get(group));
  grid.draw([
    grid.lines("in only one of the two", map.changed, { color: "#37b24d", width: 2 + 3 * grid.thin }),
    ...grid.branches(0.5),
    grid.buses(atBuses.map((value, i) => `${map.buses.area[i]}: ${number(value, 2)}`), {
      size: 0.6 * grid.dot, line: { color: "#444", width: 0.4 }, color: atBuses, cmin: -most, cmax: most,
      colorscale: colours.map((own, i) => [i / last, own]), colorbar: { len: 0.5, thickness: 14 } }),
  ], map.outlines, map.regions.map(([group, path]) => [path, colour(byGroup.get(group))]), "kept");
}

function drawGains({ groups, parts, total }) {
  const bars = parts.map(({ name, x, colour }) => ({ name, x, y: groups, type: "bar", orientation: "h", marker: { color: colour } }));
  const sums = { name: "in all", x: total, y: groups, mode: "markers", marker: { symbol: "diamond", color: "#111" } };
  Plotly.newPlot("gains", [...bars, sums], {
    font, barmode: "relative", hovermode: "y unified", margin: { l: 10, r: 10, t: 10, b: 30 },
    legend: { orientation: "h", y: 1, yanchor: "bottom" },
    xaxis: { hoverformat: ",.2f" }, yaxis: { type: "category", automargin: true, dtick: 1 },
  }, { ...options, displayModeBar: false });
}

data.indicators.forEach((own, i) => element("indicator").add(new Option(own.title, i)));
element("indicator").addEventListener("change", event => drawChange(data.map, data.indicators[event.target.value]));
drawChange(data.map, data.indicators[0]);
drawGains(data.gains);
