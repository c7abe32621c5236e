"use strict";
const TIME = JSON.parse(document.getElementById("time").textContent);
// On a phone, a finger on a chart scrolls the page, and no margin is spent on labels.
const NARROW = matchMedia("(max-width: 600px)").matches;
const CONFIG = { responsive: true, displaylogo: false, modeBarButtons: [["zoom2d", "pan2d", "resetScale2d"]], ...(NARROW && { displayModeBar: false }) };
// The same on any screen: a page's width, or half of it for a panel.
const SVG_WIDTH = 900;
const AXIS = { gridcolor: "#ececec", zerolinecolor: "#bdbdbd", automargin: true };
const STYLE = {
  font: { family: "system-ui, sans-serif", size: NARROW ? 11 : 13, color: "#1c1c1c" },
  margin: NARROW ? { l: 40, r: 8, t: 30, b: 40 } : { l: 70, r: 80, t: 30, b: 50 },
  ...(NARROW && { dragmode: false }),
  legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
  hoverlabel: { namelength: -1 },
  showlegend: true,
};
const VOLTAGE_COLOURS = [[0, "#053061"], [0.2, "#4393c3"], [0.5, "#f7f7f7"], [0.8, "#f4a04c"], [1, "#8c3500"]];
const CAPACITY_COLOURS = [[0, "#fde725"], [0.25, "#5ec962"], [0.5, "#21918c"], [0.75, "#3b528b"], [1, "#440154"]];
const LOADING_CLASSES = [
  { name: "no rating", color: "#a8a8a8", width: 1.2, holds: (value) => value === null },
  { name: "over limit", color: "#1c1c1c", width: 8, holds: (value) => value < 0 },
  { name: "80 to 100 %", color: "#762a83", width: 5.5, holds: (value) => value >= 80 },
  { name: "50 to 80 %", color: "#9970ab", width: 4, holds: (value) => value >= 50 },
  { name: "loading under 50 %", color: "#cbb4d6", width: 2.6, holds: () => true },
];
const UNBROKEN = "no limit broken";
const LINK_COLOUR = "#007a59";
const BROKEN_COLOUR = "#b34700";

const dataOf = (element) => JSON.parse(element.querySelector("script").textContent);

function offerDownload(plot) {
  const section = plot.closest("section");
  const plots = [...section.querySelectorAll(".chart, .canvas")];
  const title = section.querySelector("h2").textContent.toLowerCase().replace(/\W+/g, "-");
  const filename = plots.length > 1 ? `${title}-${plots.indexOf(plot) + 1}` : title;
  const width = plot.closest(".panels") ? SVG_WIDTH / 2 : SVG_WIDTH;
  const button = Object.assign(document.createElement("button"), { type: "button", textContent: "Download SVG" });
  button.addEventListener("click", () => Plotly.downloadImage(plot, { format: "svg", filename, width, height: plot.layout.height }));
  plot.after(button);
}

function barsOverTime() {
  const instants = TIME.edges.map((edge) => Date.parse(`${edge.replace(" ", "T")}Z`));
  return { x: TIME.edges.slice(0, -1), offset: 0, width: instants.slice(1).map((end, at) => end - instants[at]) };
}

// A step needs a point at its far end, the last one and one before a gap too.
function stepsOverTime(values) {
  return { x: TIME.edges.flatMap((edge) => [edge, edge]).slice(1, -1), y: values.flatMap((value) => [value, value]) };
}

function drawChart(element) {
  const { data, layout } = dataOf(element);
  const overTime = data.filter((trace) => !trace.x);
  for (const trace of overTime) Object.assign(trace, trace.type === "bar" ? barsOverTime() : stepsOverTime(trace.y));
  const time = overTime.length ? { title: { text: TIME.title }, range: [TIME.edges[0], TIME.edges.at(-1)] } : {};
  const axes = { xaxis: { ...AXIS, ...time, ...layout.xaxis }, yaxis: { ...AXIS, ...layout.yaxis } };
  const whole = { ...STYLE, height: 340, hovermode: "x unified", ...layout, ...axes };
  if (element.closest(".panels")) whole.dragmode = false;
  if (NARROW) {
    whole.height = layout.scene ? 400 : whole.height;
    for (const note of whole.annotations ?? []) if (note.xref === "paper") Object.assign(note, { xanchor: "right", yanchor: "bottom" });
  }
  element.classList.add("drawn");
  element.style.height = `${whole.height}px`;
  Plotly.newPlot(element, data, whole, element.closest(".panels") ? { ...CONFIG, displayModeBar: false } : CONFIG);
  offerDownload(element);
}

function drawVisibleCharts() {
  for (const element of document.querySelectorAll(".chart:not(.drawn)")) {
    if (!element.closest("[hidden]")) drawChart(element);
  }
}

function showChosen(choice) {
  const chosen = choice.querySelector("select").selectedIndex;
  choice.querySelectorAll(":scope > .option").forEach((option, at) => (option.hidden = at !== chosen));
}

function lineTrace(paths, name, line) {
  const along = (axis) => paths.flatMap((path) => [...path[axis], null]);
  return { name, x: [null, ...along(0)], y: [null, ...along(1)], mode: "lines", line, hoverinfo: "skip" };
}

const middleOf = (along) => (along.at(-2) + along.at(-1)) / 2;

// Voltages and loadings are negative where they break a limit, and null where there is none.
function branchTraces(feeder, loading) {
  const classOf = loading.map((value) => LOADING_CLASSES.find((each) => each.holds(value)));
  const [unrated, ...rated] = LOADING_CLASSES;
  const lines = (feeder.onlyBroken ? [unrated, rated[0]] : [unrated, ...rated.reverse()]).map((each) => {
    const name = feeder.onlyBroken && each === unrated ? UNBROKEN : each.name;
    return lineTrace(feeder.paths.filter((_, at) => classOf[at] === each), name, { color: each.color, width: each.width });
  });
  const middle = (axis) => feeder.paths.map((path) => middleOf(path[axis]));
  const text = loading.map((value, at) => feeder.branches[at] + (value === null ? "" : `<br>${Math.abs(value).toFixed(1)} %`));
  return [
    { ...lineTrace(feeder.switches, "switch", { color: "#a8a8a8", width: 1.2 }), showlegend: false },
    ...lines,
    { x: middle(0), y: middle(1), text, mode: "markers", marker: { opacity: 0 }, hoverinfo: "text", showlegend: false },
  ];
}

const busSize = (feeder) => Math.max(4, Math.min(14, (NARROW ? 65 : 130) / Math.sqrt(feeder.buses.length)));

const busesWhere = (values, test) => values.map((_, at) => at).filter((at) => test(values[at], at));
const colourBar = (text, more) => ({ title: { text, side: "right" }, thickness: 12, outlinewidth: 0, ...(NARROW && { orientation: "h" }), ...more });

// What every drawing of the buses is made of. `said` gives the text under a bus's name.
function busParts(feeder, said) {
  const size = busSize(feeder);
  const [sites, sources] = [new Set(feeder.sites), new Set(feeder.sources)];
  const shapes = (buses) => ({
    opacity: 1, line: { color: "#555", width: size / 14 },
    size: buses.map((at) => (sources.has(at) ? 17 : size)),
    symbol: buses.map((at) => (sources.has(at) ? "triangle-right" : sites.has(at) ? "square" : "circle")),
  });
  const trace = (buses, marker, more) => ({
    x: buses.map((at) => feeder.x[at]),
    y: buses.map((at) => feeder.y[at]),
    text: buses.map((at) => feeder.buses[at] + said(at)),
    mode: "markers", hoverinfo: "text", marker, ...more,
  });
  const key = (name, symbol) => ({ name, x: [null], y: [null], mode: "markers", marker: { symbol, size: 9, color: "#555" } });
  // Sources come last, so that no neighbour covers them.
  const coloured = (values, colours) => {
    const live = busesWhere(values, (value) => value !== null).sort((a, b) => sources.has(a) - sources.has(b));
    return trace(live, { ...colours, ...shapes(live), color: live.map((at) => values[at]) }, { showlegend: false });
  };
  const grey = (buses) => trace(buses, { ...shapes(buses), color: "#dcdcdc" }, { showlegend: false });
  return { size, trace, coloured, grey, keys: [key("participant", "square-open"), key("source", "triangle-right-open")] };
}

function busTraces(feeder, voltage, rings = []) {
  const unknown = feeder.onlyBroken ? "" : "<br>no voltage";
  const { size, trace, coloured, grey, keys } = busParts(feeder, (at) => (voltage[at] === null ? unknown : `<br>${Math.abs(voltage[at]).toFixed(4)} pu`));
  const [low, high] = feeder.band;
  const colours = { colorscale: VOLTAGE_COLOURS, cmin: low - (high - low) / 10, cmax: high + (high - low) / 10, colorbar: colourBar("Voltage (pu)") };
  const rest = busesWhere(voltage, (value) => value === null);
  return [
    trace(busesWhere(voltage, (value, at) => value < 0 || rings.includes(at)), { symbol: "circle-open", size: size * 1.9, color: "#1c1c1c", line: { width: size / 7 } }, { name: feeder.ringed }),
    feeder.onlyBroken ? grey(rest) : trace(rest, { symbol: "x", size, color: "#7a7a7a" }, { name: "off, unsupplied or unresolved" }),
    coloured(voltage.map((value) => value && Math.abs(value)), colours),
    ...keys,
  ];
}

// A bus has a shade unless it has no room, no limit, or was not asked for.
function capacityTraces(feeder, { shades, full, range: [cmin, cmax], ticks, tickTexts, texts }) {
  const { size, trace, coloured, grey, keys } = busParts(feeder, (at) => `<br>${texts[at]}`);
  const colorbar = colourBar("Hosting capacity", { tickvals: ticks, ticktext: tickTexts });
  const isFull = new Set(full);
  return [
    { ...lineTrace([...feeder.paths, ...feeder.switches], "branch", { color: "#a8a8a8", width: 1.2 }), showlegend: false },
    trace(full, { symbol: "x", size, color: BROKEN_COLOUR }, { name: "no room" }),
    coloured(shades, { colorscale: CAPACITY_COLOURS, cmin, cmax, colorbar }),
    grey(busesWhere(shades, (shade, at) => shade === null && !isFull.has(at))),
    ...keys,
  ];
}

function linkTraces(feeder) {
  if (!feeder.links.length) return [];
  const paths = feeder.links.map((link) => link.path);
  const ends = (axis) => paths.flatMap((path) => [path[axis][0], path[axis].at(-1)]);
  const marker = { symbol: "square", size: busSize(feeder) + 7, color: LINK_COLOUR };
  return [
    lineTrace(paths, "soft open point", { color: LINK_COLOUR, width: 2, dash: "dash" }),
    { x: ends(0), y: ends(1), mode: "markers", marker, hoverinfo: "skip", showlegend: false },
  ];
}

// A microgrid's name stands above its grid connection, and a soft open point's on the middle of its curve.
function labels(feeder) {
  const plain = { showarrow: false, bgcolor: "#ffffffd9", borderpad: 1 };
  const middle = (values) => values[values.length >> 1];
  const above = { xanchor: "left", yanchor: "bottom", xshift: -8, yshift: 9, font: { size: 14, weight: 700 } };
  return [
    ...feeder.microgrids.map(({ name, at: [x, y] }) => ({ ...plain, ...above, text: name, x, y })),
    ...feeder.links.map(({ name, path: [x, y] }) => ({ ...plain, text: name, x: middle(x), y: middle(y), font: { size: 12, color: LINK_COLOUR } })),
  ];
}

// The label of a frame's worst element leans towards the middle, so that it stays on the canvas.
function pointTo(feeder, pointer, layout) {
  if (!pointer || Math.max(pointer.bus, pointer.branch) < 0) return [];
  const [x, y] = pointer.bus < 0 ? feeder.paths[pointer.branch].map(middleOf) : [feeder.x[pointer.bus], feeder.y[pointer.bus]];
  if (x === null) return [];
  const [right, above] = [[x, layout.xaxis], [y, layout.yaxis]].map(([at, { range }]) => at < (range[0] + range[1]) / 2);
  const color = pointer.broken ? BROKEN_COLOUR : "#1c1c1c";
  return [{
    x, y, text: pointer.text, align: "left", font: { color, size: NARROW ? 11 : 13 }, bgcolor: "#ffffffee", bordercolor: color, borderpad: 3,
    ax: (right ? 1 : -1) * (NARROW ? 14 : 40), ay: above ? -40 : 40, xanchor: right ? "left" : "right", yanchor: above ? "bottom" : "top",
    arrowcolor: color, arrowwidth: 2, arrowhead: 2, standoff: 4,
  }];
}

function drawFeeder(element) {
  const feeder = dataOf(element);
  const [menu, slider, output, canvas] = ["select", "input", "output", ".canvas"].map((name) => element.querySelector(name));
  const rows = new Set(feeder.y).size + feeder.microgrids.length;
  const withLinks = (values, axis) => [...values, ...feeder.links.flatMap((link) => link.path[axis])];
  const padded = (values) => {
    const known = values.filter((value) => value !== null);
    const [low, high] = [known.reduce((a, b) => Math.min(a, b)), known.reduce((a, b) => Math.max(a, b))];
    const margin = feeder.mapped ? 0.04 : Math.max(0.6, (high - low) / 40);
    return [low - margin, high + margin];
  };
  const layout = {
    ...STYLE, hovermode: "closest", uirevision: 1, margin: { l: 4, r: NARROW ? 4 : 80, t: NARROW ? 8 : 30, b: 4 },
    legend: { ...STYLE.legend, itemclick: false, itemdoubleclick: false, font: { size: NARROW ? 9 : 12 }, y: 0, yanchor: "top" },
    height: feeder.mapped ? (NARROW ? 440 : 620) : Math.max(NARROW ? 340 : 260, Math.min(NARROW ? 560 : 860, 110 + 22 * rows)),
    xaxis: { visible: false, range: padded(withLinks(feeder.x, 0)) },
    yaxis: { visible: false, range: padded(withLinks(feeder.y, 1)), ...(feeder.mapped && { scaleanchor: "x" }) },
  };
  canvas.style.height = `${layout.height}px`;
  const draw = () => {
    const regime = feeder.regimes[menu.selectedIndex];
    if (regime.capacity) {
      Plotly.react(canvas, capacityTraces(feeder, regime.capacity), { ...layout, annotations: labels(feeder) }, CONFIG);
      return;
    }
    const now = (name) => regime[name][slider.value].map((steps) => (steps === null ? null : steps * feeder.steps[name]));
    output.textContent = feeder.times[slider.value];
    const buses = busTraces(feeder, now("voltage"), regime.rings?.[slider.value]);
    layout.annotations = [...labels(feeder), ...pointTo(feeder, regime.pointers[slider.value], layout)];
    Plotly.react(canvas, [...branchTraces(feeder, now("loading")), ...linkTraces(feeder), ...buses], layout, CONFIG);
  };
  menu.selectedIndex = feeder.regime;
  slider.value = feeder.frame;
  menu.addEventListener("change", draw);
  slider.addEventListener("input", draw);
  draw();
  offerDownload(canvas);
}

for (const choice of document.querySelectorAll(".choice")) {
  showChosen(choice);
  choice.querySelector("select").addEventListener("change", () => {
    showChosen(choice);
    drawVisibleCharts();
  });
}
document.querySelectorAll(".drawing").forEach(drawFeeder);
drawVisibleCharts();
