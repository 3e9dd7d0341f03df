// Draws the report's map and charts from the data in the page.

function drawPrices(map) {
  const layer = map.layers[element("carrier").value], t = Number(element("snapshot").value);
  const grid = new GridMap(layer), { buses, branches } = layer, prices = layer.prices[t];
  const known = prices.filter(price => price !== null), width = 3 + 3 * grid.thin;
  const congested = new Set([layer.dayAhead, layer.realTime, layer.afterOutage].flatMap(marks => marks[t]));
  element("when").textContent = map.snapshots[t];
  element("mean-price").textContent = number(known.length ? known.reduce((a, b) => a + b) / known.length : null, 2);
  element("congested").textContent = congested.size;
  element("extremes").textContent = !layer.extremes ? "" : `Prices range from ${number(layer.extremes[0], 2)} to ` +
    `${number(layer.extremes[1], 2)}. Those beyond the scale take the colour of its end.`;
  const branchText = i => `${branches.name[i]}<br>${buses.name[branches.bus0[i]]} → ` +
    `${buses.name[branches.bus1[i]]}<br>${number(layer.flows[t][i], 1)} MW, ${layer.loading[t][i]} % of its rating` +
    (layer.value[t][i] ? `<br>One more MW is worth ${number(layer.value[t][i], 2)} per hour` : "");
  const withGaps = axis => grid.middles(axis, grid.all).flatMap(middle => [middle, null]);
  const outages = layer.outages[t];
  grid.draw([
    grid.lines("congested in some scenarios", layer.realTime[t], { color: "#ffb199", width }),
    grid.lines("congested after an outage", layer.afterOutage[t], { color: "#f59f00", width }),
    grid.lines("congested day-ahead", layer.dayAhead[t], { color: "#e8201c", width }),
    ...grid.branches(),
    // Points with gaps between them draw nothing, but answer to the pointer.
    { x: withGaps("x"), y: withGaps("y"), mode: "lines", showlegend: false, hoverinfo: "text",
      hovertext: grid.all.flatMap(i => [branchText(i), ""]) },
    { name: "outage that binds", x: grid.middles("x", outages), y: grid.middles("y", outages), mode: "markers",
      showlegend: outages.length > 0, hoverinfo: "skip", marker: { symbol: "x", size: 10, color: "#111" } },
    grid.buses(prices.map((price, i) => `Bus ${buses.name[i]}, area ${buses.area[i]}<br>${number(price, 2)} per MWh`), {
      color: prices, colorscale: "Viridis", cmin: layer.scale[0], cmax: layer.scale[1],
      colorbar: { title: { text: "per MWh" }, len: 0.5, thickness: 14 } }),
  ], map.outlines, [], layer.carrier);
}

function drawCharts(area) {
  const holder = element("charts");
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
      xaxis: { type: area.is_time ? "date" : "category", automargin: true, ticks: "outside", ticklen: 8 },
      yaxis: { title: { text: chart.unit, standoff: 10 }, automargin: true, hoverformat: ",.2f", tickformat: ",~r" },
    }, options);
  });
}

data.map.layers.forEach((layer, i) => element("carrier").add(new Option(layer.carrier, i)));
data.areas.forEach((own, i) => element("area").add(new Option(own.area, i)));
element("carrier").addEventListener("change", () => drawPrices(data.map));
element("snapshot").addEventListener("input", () => drawPrices(data.map));
element("area").addEventListener("change", () => drawCharts(data.areas[element("area").value]));
drawPrices(data.map);
drawCharts(data.areas[0]);
